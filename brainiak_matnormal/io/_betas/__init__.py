"""Beta images as each tool writes them, and which condition and run each map is of."""

import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from .._images.files import open_maps
from .._images.formats.stack import ImageSeries
from .._tables.text import is_path
from . import afni, feat, glmsingle, spm
from .model import Glm


def open_glms(sources: list[Any], mask: Any, allow_pickle: bool) -> list[Glm]:
    """Open files and folders. Their maps share a grid, and keep the order in which they came."""
    glms = []
    images = []
    for opened in (_open(source, mask, allow_pickle) for source in sources):
        if isinstance(opened, Glm):
            glms.append(opened)
        else:
            images += opened
    if not glms:
        return _recognised(open_maps(images))
    if images:
        raise ValueError(f"{glms[0].path} cannot be mixed with images of another kind.")
    open_maps([stack for glm in glms for stack in glm.stacks])
    return glms


def _open(source: Any, mask: Any, allow_pickle: bool) -> Glm | list[Any]:
    """Return a GLM that is more than its images, or else the images that a source stands for."""
    if not is_path(source):
        return [source]
    path = Path(source).expanduser()
    if path.name == "SPM.mat":
        path = path.parent
    if path.suffix in glmsingle.SUFFIXES:
        return glmsingle.read_glmsingle(path, mask, allow_pickle)
    if not path.is_dir():
        return [source]
    if feat.is_feat(path):
        return feat.read_feat(path)
    if model := glmsingle.model_file(path):
        return glmsingle.read_glmsingle(model, mask, allow_pickle)
    return [*spm.beta_files(path)] or [source]


def _recognised(stacks: list[ImageSeries]) -> list[Glm]:
    if all(map(afni.is_bucket, stacks)):
        return [afni.read_afni(stack) for stack in stacks]
    if all(map(spm.is_spm_beta, stacks)):
        by_folder = defaultdict(list)
        for stack in stacks:
            by_folder[Path(stack.path).absolute().parent].append(stack)
        in_folders = [stack for folder in by_folder.values() for stack in folder]
        if all(one is other for one, other in zip(in_folders, stacks, strict=True)):
            return [spm.read_spm(folder) for folder in by_folder.values()]
    return [Glm(stacks[0].path, stacks)]


def companion_files(path: Path) -> list[Path]:
    """Return the other files that may be read when `path` is given."""
    if path.name == "SPM.mat":
        return spm.beta_files(path.parent)
    if path.name.startswith("TYPE"):
        return sorted(path.parent.glob("DESIGNINFO.*"))
    if match := re.fullmatch(r"(.+)\.(HEAD|BRIK(\.gz)?)", path.name):
        return [path.with_name(match[1] + suffix) for suffix in (".HEAD", ".BRIK", ".BRIK.gz")]
    return []
