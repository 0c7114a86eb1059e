"""Read the beta images of SPM, FSL, AFNI and GLMsingle, with each map's condition and run."""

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
    """Open files and folders of betas, in the order given, and check that they share a grid."""
    glms = []
    images = []
    for source in sources:
        opened = _open(source, mask, allow_pickle)
        if isinstance(opened, Glm):
            glms.append(opened)
        else:
            images += opened
    if not glms:
        return _glms_from_headers(open_maps(images))
    if images:
        raise ValueError(
            f"{glms[0].path} cannot be mixed with images of another kind. Give either FEAT or "
            "GLMsingle results, or beta images."
        )
    open_maps([stack for glm in glms for stack in glm.stacks])
    return glms


def _open(source: Any, mask: Any, allow_pickle: bool) -> Glm | list[Any]:
    """Return a `Glm` for the output of FEAT or GLMsingle, and otherwise a list of images."""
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


def _glms_from_headers(stacks: list[ImageSeries]) -> list[Glm]:
    """Recognise AFNI's and SPM's betas by their headers. Other images form one unlabelled GLM."""
    if all(map(afni.is_bucket, stacks)):
        return [afni.read_afni(stack) for stack in stacks]
    if all(map(spm.is_spm_beta, stacks)):
        by_folder = defaultdict(list)
        for stack in stacks:
            by_folder[Path(stack.path).absolute().parent].append(stack)
        grouped = [stack for folder in by_folder.values() for stack in folder]
        # A table describes the maps by position, so grouping them must not change their order.
        keeps_order = all(after is before for after, before in zip(grouped, stacks, strict=True))
        if keeps_order:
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
