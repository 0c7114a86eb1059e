from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from brainiak_matnormal.io import make_design

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _one_thread():
    """The tests' matrices are too small to gain from threads."""
    with threadpool_limits(1):
        yield


@pytest.fixture
def files(tmp_path):
    """Two runs on disk, with NaN outside the brain and awkward names, and their truth."""
    rng = np.random.default_rng(0)
    mask, affine = np.zeros((6, 5, 3), dtype=bool), np.diag([3.0, 3, 4, 1])
    mask[1:5, 1:, :2] = True
    names = ["<b>face", "=1+1", "$x_$"]
    beta = rng.normal(size=(3, mask.sum()))
    bold, events, confounds = (
        [tmp_path / f"run-{i}_{k}" for i in (1, 2)]
        for k in ("bold.nii.gz", "events.tsv", "motion.txt")
    )
    for image_path, events_path, motion_path in zip(bold, events, confounds, strict=True):
        table = pd.DataFrame(
            {"onset": 12.0 * np.arange(9), "duration": 3, "trial_type": rng.permutation(3 * names)}
        )
        table.to_csv(events_path, sep="\t", index=False)
        volume = np.full((*mask.shape, 60), np.nan, dtype=np.float32)
        volume[mask] = (3 * make_design([table], [60], 2.0)[names].to_numpy() @ beta).T
        image = nib.Nifti1Image(
            volume + rng.normal(1000, 1, volume.shape).astype(np.float32), affine
        )
        image.header.set_xyzt_units("mm", "msec")
        image.header.set_zooms((3, 3, 4, 2000))
        image.to_filename(image_path)
        np.savetxt(motion_path, rng.normal(size=(60, 2)))
    nib.Nifti1Image(mask.astype(np.uint8), affine).to_filename(tmp_path / "mask.nii.gz")
    return SimpleNamespace(
        bold=bold,
        events=events,
        confounds=confounds,
        mask=tmp_path / "mask.nii.gz",
        inside=mask,
        affine=affine,
        beta=dict(zip(names, beta, strict=True)),
        folder=tmp_path,
    )
