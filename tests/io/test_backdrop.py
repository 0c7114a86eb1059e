"""Maps are drawn on a template only in its own space."""

import nibabel as nib
import numpy as np
import pytest

from brainiak_matnormal._report.brain_map import underlay_of
from brainiak_matnormal.io._backdrop import read_backdrop
from brainiak_matnormal.io._images.spaces import Space


@pytest.mark.parametrize(
    ("name", "code", "is_template"),
    [
        ("space-MNI152NLin6Asym_bold", 1, True),
        ("bold", 4, True),
        ("bold", 1, False),
        ("space-MNIInfant_cohort-1_bold", 4, False),
        ("space-T1w_bold", 4, False),
    ],
)
def test_the_name_of_a_space_outranks_the_header(tmp_path, name, code, is_template):
    run = nib.Nifti1Image(np.ones((4, 4, 4, 3), "f4"), np.eye(4))
    run.set_sform(np.eye(4), code)
    run.to_filename(path := tmp_path / f"{name}.nii")
    space = Space.of(run)
    underlay = underlay_of(space, *read_backdrop(space, None, [path]))
    assert (min(underlay.shape) > 50) == is_template
