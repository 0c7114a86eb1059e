import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.masking import apply_mask
from numpy.testing import assert_allclose, assert_array_equal
from scipy.spatial.distance import pdist

from brainiak_matnormal.io import Design, load_study, to_rsatoolbox
from brainiak_matnormal.reprsimil import MNRSA


def test_from_files_to_maps(files):
    study = load_study(
        files.bold, files.events, files.mask, confounds=files.confounds, high_pass=0.01
    )
    assert (study.tr, study.scan_onsets.tolist(), study.nuisance.shape) == (
        [2, 2],
        [0, 60],
        (120, 8),
    )
    assert_array_equal(study.data[60:], apply_mask(files.bold[1], files.mask))
    model = MNRSA().fit(*study.arrays)
    image = study.to_image(model.beta_)
    assert_array_equal(image.affine, files.affine)
    for volume, name in zip(np.moveaxis(image.get_fdata(), 3, 0), model.conditions_, strict=True):
        assert np.corrcoef(volume[files.inside], files.beta[name])[0, 1] > 0.9


def test_the_rdm_is_that_of_the_true_patterns_by_the_measure_that_it_names():
    rng = np.random.default_rng(0)
    design = pd.DataFrame(rng.normal(size=(200, 4)), columns=list("dcba"))
    patterns = rng.normal(size=(4, 150)) + np.c_[[3, 1, 0, -2]]
    data = design.to_numpy() @ patterns + rng.normal(size=(200, 150))
    rdm = to_rsatoolbox(MNRSA(n_nureg=0).fit(data, design))
    assert list(rdm.pattern_descriptors["conds"]) == list("dcba")
    assert_allclose(rdm.dissimilarities[0], pdist(patterns, rdm.dissimilarity_measure), atol=0.15)


def test_computed_masks(files):
    assert_array_equal(load_study(files.bold, files.events).mask, files.inside)
    noisy = np.random.default_rng(0).normal(20, 1, (6, 5, 3, 60)) + 1000 * files.inside[..., None]
    assert_array_equal(
        load_study(nib.Nifti1Image(noisy, files.affine), files.events[0], tr=2).mask, files.inside
    )


@pytest.mark.parametrize("stated", [2.5, 2500])
def test_sidecar_outranks_the_header_and_an_argument_both(files, stated):
    (files.folder / "run-1_bold.json").write_text(f'{{"RepetitionTime": {stated}}}')
    with pytest.warns(UserWarning, match="sidecar's 2.5 s"):
        assert load_study(files.bold, files.events, files.mask).tr == [2.5, 2]
    assert load_study(files.bold, files.events, files.mask, tr=3).tr == [3, 3]


def test_ready_designs(files):
    expected = load_study(files.bold, files.events, files.mask).design
    paths = [files.folder / name for name in ("all.csv", "1.csv", "2.csv")]
    for path, part in zip(paths, [expected, expected[:60], expected.iloc[60:, ::-1]], strict=True):
        part.to_csv(path)
    for design in (paths[0], paths[1:]):
        assert_allclose(load_study(files.bold, mask=files.mask, design=design).design, expected)
    with pytest.raises(ValueError, match="60 rows, but there are 120 volumes"):
        load_study(files.bold, mask=files.mask, design=paths[1])


def test_bad_files_are_refused(files):
    def image(values, shift=0.0):
        return nib.Nifti1Image(
            np.asarray(values, dtype=float), files.affine + shift * np.eye(4, k=3)
        )

    cut, late, short = (files.folder / name for name in ("cut.nii.gz", "late.tsv", "short.txt"))
    cut.write_bytes(files.bold[1].read_bytes()[:3000])
    late.write_text("onset\tduration\ttrial_type\n12000\t3\ta\n")
    np.savetxt(short, np.ones((59, 6)))
    for change, message in [
        ({"bold": [files.bold[0], image(np.ones((5, 5, 3, 60)))]}, "another grid.*shape"),
        ({"bold": [files.bold[0], image(np.ones((6, 5, 3, 60)), 1.5)]}, "another grid.*affine"),
        ({"mask": image(0 * files.inside)}, "empty"),
        ({"mask": image(1 - files.inside)}, "All voxels are NaN or constant in a run"),
        ({"bold": [files.bold[0], files.mask]}, "4-D"),
        ({"bold": [files.bold[0], cut]}, "cut.nii.gz is truncated"),
        ({"bold": [files.bold[0], image(np.ones((6, 5, 3, 60)))]}, "states no TR"),
        ({"events": files.events[:1]}, "2 runs but 1 event files"),
        ({"events": [files.events[0], late]}, "late.tsv: .* milliseconds"),
        ({"confounds": [files.confounds[0], short]}, "short.txt has 59 rows"),
        ({"tr": 2000}, "in seconds"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_study(**{"bold": files.bold, "events": files.events, "mask": files.mask} | change)


@pytest.mark.filterwarnings("ignore:.*names no columns")
def test_inherited_sidecar_damaged_image_and_unnamed_designs(files):
    (files.folder / "dataset_description.json").write_text("{}")
    (files.folder / "bold.json").write_text('{"RepetitionTime": 2.5}')
    with pytest.warns(UserWarning, match="sidecar"):
        assert load_study(files.bold, files.events, files.mask).tr == [2.5, 2.5]
    np.savetxt(files.confounds[0], np.eye(60, 3))
    with pytest.raises(ValueError, match="no names to match"):
        load_study(files.bold, mask=files.mask, design=files.confounds)
    damaged = bytearray(files.bold[0].read_bytes())
    damaged[-6] ^= 16
    files.bold[0].write_bytes(damaged)
    with pytest.raises(ValueError, match="damaged"):
        load_study(files.bold, files.events, files.mask, tr=2)


def test_tables_in_memory_give_what_their_files_give(files):
    tables = [pd.read_csv(path, sep="\t") for path in files.events]
    tables = [table.assign(Stimulus=list("ababababc"), Modulation=2.0) for table in tables]
    for table, path in zip(tables, files.events, strict=True):
        table.to_csv(path, sep="\t", index=False)
    from_files, from_memory = (
        load_study(files.bold, events, files.mask, condition_column="stimulus").design
        for events in (files.events, tables)
    )
    assert list(from_memory) == ["a", "b", "c"]
    assert_array_equal(from_memory, from_files)

    confounds = [pd.DataFrame({"csf": np.arange(60.0), "wm": 1.0})] * 2
    options = {"mask": files.mask, "confounds": confounds, "confound_columns": "csf"}
    for design in (from_files.assign(constant=1), Design(from_files, np.ones((120, 1)))):
        study = load_study(files.bold, design=design, **options)
        assert_array_equal(study.design, from_files)
        assert study.nuisance.shape == (120, 3)
    for bad, message in [
        ({"events": tables, "condition_column": "kind"}, "no column named 'kind'"),
        ({"design": design, "confound_columns": ["gm"]}, "no column named 'gm'"),
        ({"design": [np.eye(60, 3), np.eye(60, 2)]}, "no names to match"),
        ({"design": design, "high_pass": 0.01, "tr": 2000}, "in seconds"),
    ]:
        with pytest.raises(ValueError, match=message):
            load_study(files.bold, **options | bad)
