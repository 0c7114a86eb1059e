"""Names of files and of spaces, as any version of fMRIPrep spells them."""

import re

from .._images import names

#: fMRIPrep's word for the space of images whose names state none.
NATIVE = "func"

#: File names before fMRIPrep 1.2 (for surfaces, before 20), and their current equivalents.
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

#: Groups of names that mean the same space.
_SAME_SPACE = [
    [NATIVE, "boldref", "run", "bold", "sbref"],
    ["T1w", "anat"],
    ["fsaverage5", "fsaverage:den-10k"],
    ["fsaverage6", "fsaverage:den-41k"],
    ["fsaverage", "fsaverage:den-164k", "fsaverage7"],
]


def current_name(name: str) -> str:
    """Return a file's name as the current version of fMRIPrep would write it."""
    for early, current in _EARLY_NAMES:
        name = re.sub(early, current, name)
    return name


def stated(name: str) -> dict[str, str]:
    """Return the entities of a file's `current_name`."""
    return names.stated(current_name(name))


def space_spellings(space: str) -> list[set[str]]:
    """Return the ways to write a space, starting with the user's.

    Each is the set of its colon-separated fields, such as ``{"fsaverage", "den-10k"}``.
    """
    text = re.sub(r":(res)olution-|:(den)sity-", r":\1\2-", space.removeprefix("space-"))
    as_given = set(map(names.unpadded, text.split(":"))) - {""}
    fields = as_given - {"res-native"}
    spellings = [as_given, fields]
    for group in _SAME_SPACE:
        synonyms = [set(name.split(":")) for name in group]
        contained = [synonym for synonym in synonyms if synonym <= fields]
        if contained:
            other_fields = fields - max(contained, key=len)
            spellings += [other_fields | synonym for synonym in synonyms]
    return spellings
