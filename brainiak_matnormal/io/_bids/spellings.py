"""Names of files and of spaces, as any version of fMRIPrep spells them."""

import re

from .._images import names

#: fMRIPrep's word for the space of images whose names state none.
NATIVE = "func"

#: Patterns of names before version 1.2, or for surfaces 20, and what they are today.
_EARLY_NAMES = [
    (r"_bold(_space-.+)?_variant-([^_]+)_preproc\.nii", r"\1_desc-\2_bold.nii"),
    (r"_bold(_space-.+)?_preproc\.nii", r"\1_desc-preproc_bold.nii"),
    (r"_bold(_space-.+)?_brainmask\.nii", r"\1_desc-brain_mask.nii"),
    (r"_bold_confounds\.tsv", "_desc-confounds_timeseries.tsv"),
    (r"_desc-confounds_regressors\.tsv", "_desc-confounds_timeseries.tsv"),
    (r"_bold(_space-[^_.]+)\.([LR])\.func\.gii", r"_hemi-\2\1_bold.func.gii"),
    (r"(_hemi-[LR])\.func\.gii", r"\1_bold.func.gii"),
    (r"_bold(_space-[^_]+).*_preproc\.dtseries", r"\1_bold.dtseries"),
]

_SAME_SPACE = [
    [NATIVE, "boldref", "run", "bold", "sbref"],
    ["T1w", "anat"],
    ["fsaverage5", "fsaverage:den-10k"],
    ["fsaverage6", "fsaverage:den-41k"],
    ["fsaverage", "fsaverage:den-164k", "fsaverage7"],
]


def current_name(name: str) -> str:
    for early, current in _EARLY_NAMES:
        name = re.sub(early, current, name)
    return name


def stated(name: str) -> dict[str, str]:
    """Return the entities of a file's `current_name`."""
    return names.stated(current_name(name))


def space_spellings(given: str) -> list[set[str]]:
    """Return the parts of a space as it was given, and then those of its other names."""
    text = re.sub(r":(res)olution-|:(den)sity-", r":\1\2-", given.removeprefix("space-"))
    first = set(map(names.unpadded, text.split(":"))) - {""}
    spellings = [first, parts := first - {"res-native"}]
    for same in ([set(name.split(":")) for name in group] for group in _SAME_SPACE):
        meant = max((own for own in same if own <= parts), key=len, default=None)
        spellings += [parts - meant | other for other in same] if meant else []
    return spellings
