import re
import shutil
from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import psutil
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from brainiak_matnormal import cli, load
from brainiak_matnormal._commands import demo
from brainiak_matnormal._report import page as report
from brainiak_matnormal._report.brain_map import plot_brain_map
from brainiak_matnormal._report.subject import verdict as verdicts
from brainiak_matnormal._results import checks, tsv
from brainiak_matnormal.cli import main
from brainiak_matnormal.io import load_study, searchlight_regions
from brainiak_matnormal.reprsimil import (
    MNRSA,
    Hypothesis,
    NullTestResult,
    RegionRSA,
    RegionTestResult,
)
from tests.mpi import mpiexec


def rsa(files, *options):
    inputs = ["--bold", *files.bold, "--events", *files.events, "--mask", files.mask]
    return main(
        [str(x) for x in ["rsa", *inputs, "--out", files.folder / "out", "--quiet", *options]]
    )


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_rsa_writes_everything_with_names_as_text(files):
    assert rsa(files, "--confounds", *files.confounds, "--surrogates", 39) == 0
    out = files.folder / "out"
    model, table = (
        load(out / "model.npz"),
        pd.read_csv(out / "similarity.tsv", sep="\t", index_col=0),
    )
    assert list(table.index) == list(table.columns) == ["$x_$", "<b>face", "'=1+1"]
    assert_allclose(table, model.C_, atol=1e-8)
    assert_allclose(nib.load(out / "snr.nii.gz").get_fdata()[files.inside], model.nSNR_, rtol=1e-6)
    assert nib.load(out / "beta.nii.gz").shape == (6, 5, 3, 3)
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("&lt;b&gt;face", "p = 0.025", "numpy", "surrogates"))
    assert "<b>" not in page
    assert page.count("src=") == page.count('src="data:image/png') == 11


def test_lag_is_in_seconds(files, capsys):
    for path in files.events:
        table = pd.read_csv(path, sep="\t")
        table.assign(onset=table["onset"] + 3).to_csv(path, sep="\t", index=False)
    out = files.folder / "out"
    assert rsa(files, "--no-null-test") == 0
    assert_allclose(load(out / "model.npz").lag_, -1.5, atol=0.02)
    assert "-3.0 s: earlier than the design, as learned" in (out / "report.html").read_text()
    assert rsa(files, "--no-null-test", "--overwrite", "--lag", -1) == 0
    assert load(out / "model.npz").lag_ == -0.5
    assert rsa(files, "--overwrite", "--atlas", files.mask, "--jobs", 1) == 0
    assert_allclose(load(out / "model.npz").lag_, -1.5, atol=0.05)
    assert rsa(files, "--overwrite", "--lag", "nan") == 1
    assert "--lag must be a finite number" in capsys.readouterr().err


def test_earlier_results_survive_refusal_and_failure(files, capsys, monkeypatch):
    def fill_the_disk(*_):
        raise OSError("disk\nfull")

    rsa(files, "--no-null-test")
    before = contents(files.folder / "out")
    assert rsa(files) == 1
    monkeypatch.setattr(report.Report, "write", fill_the_disk)
    assert rsa(files, "--overwrite", "--rank", 1, "--no-null-test") == 1
    assert contents(files.folder / "out") == before
    first, second = capsys.readouterr().err.splitlines()
    assert "--overwrite" in first
    assert second.endswith(f"error: Cannot write {files.folder}/out/report.html: disk full.")


def test_atlas_and_searchlight(files):
    labels = np.zeros((6, 5, 3))
    labels[:3], labels[4:] = 7, 2
    nib.Nifti1Image(labels, files.affine).to_filename(files.folder / "atlas.nii")
    out, study = files.folder / "out", load_study(files.bold, files.events, files.mask)

    def similarities(voxels):
        return RegionRSA([voxels]).fit(*study.arrays).C_[0][np.triu_indices(3, 1)]

    assert rsa(files, "--atlas", files.folder / "atlas.nii", "--null-test", "--jobs", 1) == 0
    table = pd.read_csv(out / "regions.tsv", sep="\t", index_col=0)
    assert (table.index.tolist(), table["pvalue"].tolist()) == ([2, 7], [0.005, 0.005])
    assert table.columns[:4].tolist() == ["voxels", "problem", "signal_fraction", "pvalue"]
    assert pd.read_table(out / "corrected.tsv").to_numpy().tolist() == [[2, 0.005], [7, 0.005]]
    assert_allclose(
        table.iloc[1, 4:].astype(float), similarities(labels[files.inside] == 7), atol=1e-7
    )

    assert rsa(files, "--searchlight", 4, "--jobs", 2, "--overwrite") == 0
    assert not (out / "regions.tsv").exists()
    near = np.linalg.norm((np.argwhere(files.inside) - [2, 2, 1]) * [3, 3, 4], axis=1) <= 4
    assert_allclose(
        nib.load(out / "similarity.nii.gz").dataobj[2, 2, 1], similarities(near), atol=1e-5
    )


def as_subjects(files):
    files.bold = [x.rename(x.with_name(x.name.replace("run-", "sub-"))) for x in files.bold]


def test_srm_alone_and_on_ranks(files, capsys):
    as_subjects(files)
    command = [
        str(x) for x in ["srm", "--bold", *files.bold, "--mask", files.mask, "--features", 3]
    ]
    assert main([*command, "--out", str(files.folder / "alone")]) == 0
    assert "Choosing settings" in capsys.readouterr().err
    said = mpiexec(
        3, "-m", "brainiak_matnormal", *command, "--out", files.folder / "ranks", "--mpi"
    )
    assert said.count(f"loadings-02.nii.gz (subject 2: {files.bold[1]})") == 1
    assert "model-rank-1.npz (subjects: 2)" in said
    alone, ranks = (
        pd.read_csv(files.folder / x / "shared_response.tsv", sep="\t") for x in ("alone", "ranks")
    )
    assert_allclose(ranks, alone, atol=1e-6)
    assert nib.load(files.folder / "ranks" / "loadings-02.nii.gz").shape == (6, 5, 3, 3)
    assert not list((files.folder / "ranks").glob(".*"))


def test_demo(tmp_path, capsys):
    assert main(["demo", "--out", str(tmp_path / "demo.png")]) == 0
    assert "MN-RSA: RMSE 0.0" in capsys.readouterr().out
    assert (tmp_path / "demo.png").read_bytes().startswith(b"\x89PNG")
    assert main(["demo", "--out", str(tmp_path / "demo.png")]) == 1


def test_the_demo_study_gives_its_planted_result_and_replaces_nothing(tmp_path, capsys):
    study, out = tmp_path / "my study", tmp_path / "results"
    assert main(["demo", "--study", str(study)]) == 0
    assert f"bids '{study}' results group" in capsys.readouterr().out
    options = ["--task", "objects", "--atlas", study / "atlas.nii.gz", "--participant-label", "01"]
    options += ["--hypotheses", study / "animacy.tsv", study / "size.tsv", "--quiet"]
    assert main(list(map(str, ["bids", study, out, "participant", *options]))) == 0
    table = pd.read_csv(next(out.glob("sub-01/*_hypotheses.tsv")), sep="\t")
    found = table[table["corrected_pvalue"] <= 0.05]
    assert set(zip(found["region"], found["hypothesis"], strict=True)) == {
        ("occipital", "size"),
        ("fusiform", "animacy"),
    }
    assert main(["demo", "--study", str(study), "--overwrite"]) == 1
    assert "never replaces a study" in capsys.readouterr().err


def test_help_and_usage_errors(capsys):
    with pytest.raises(SystemExit, match="0"):
        main(["rsa", "--help"])
    examples = capsys.readouterr().out.partition("\nexamples:\n")[2]
    assert "\n    brainiak-matnormal rsa --bold" in examples
    with pytest.raises(SystemExit, match="2"):
        main(["rsa"])
    assert len(capsys.readouterr().err.splitlines()) == 1


def test_only_text_that_a_spreadsheet_would_change_is_marked(tmp_path):
    plain = "face 12 0 é 0back 2back 1_2 3D decision1 novel1 marker2 may ./a.nii $x (a) #1 'tis"
    changed = (
        "007 1.0 1e5 5% $5 (5) 1-2 1/2/20 12:30 2pm MARCH1 sept-2 1dec true #N/A =a @a -b +c '=a"
    )
    names = [*plain.split(), *changed.split(), " =a", "\t=a"]
    tsv.write_tsv(tmp_path / "names.tsv", ["name", "value"], [[name, -1.5] for name in names])
    table = pd.read_csv(tmp_path / "names.tsv", sep="\t")
    count = len(plain.split())
    assert table["name"].tolist() == names[:count] + [f"'{name}" for name in names[count:]]
    assert (table["value"] == -1.5).all()


def test_an_input_is_never_overwritten(files, capsys):
    before = files.mask.read_bytes()
    assert rsa(files, "--out", files.folder, "--overwrite") == 1
    assert "has the name of a result" in capsys.readouterr().err
    assert files.mask.read_bytes() == before


def test_the_command_ends_with_its_verdict_and_files(files, capsys):
    files.bold = [path.rename(path.with_name(f"sub-07_{path.name}")) for path in files.bold]
    assert rsa(files, "--surrogates", 18) == 0
    verdict, *lines, last = capsys.readouterr().out.splitlines()
    assert verdict.startswith("Too few surrogates to tell")
    page = files.folder / "out" / "report.html"
    assert last == f"Wrote {page}"
    assert lines == [f"Wrote {x} (sub-07)" for x in sorted(page.parent.iterdir()) if x != page]


def test_a_verdict_says_no_more_than_its_test():
    def verdict(pvalue, count):
        return verdicts.whole_verdict(NullTestResult(0, pvalue, np.zeros(count)))

    assert verdict(0.05, 19).startswith("The data respond")
    assert "may have been missed" in verdict(0.1, 19)

    def of_regions(count):
        pvalues = np.array([0.01, 0.04, np.nan])
        test = RegionTestResult(pvalues, pvalues, 2 * pvalues, np.zeros(count))
        return verdicts.regions_verdict(test, "regions")

    assert "Of 2 regions tested for any response, 1 have" in of_regions(99)
    assert "Without the correction 2 do" in of_regions(99)
    assert of_regions(9).startswith("Too few")


def test_replaced_results_keep_their_mode_and_links(files):
    (out := files.folder / "out").mkdir()
    (out / "model.npz").touch(0o600)
    (out / "similarity.tsv").symlink_to(elsewhere := files.folder / "elsewhere.tsv")
    assert rsa(files, "--no-null-test", "--overwrite") == 0
    assert (out / "model.npz").stat().st_mode & 0o777 == 0o600
    assert elsewhere.read_text().startswith("condition")


def test_what_cannot_be_written_is_refused_before_the_fit(files, capsys, monkeypatch):
    def refusal(status):
        assert status == 1
        return capsys.readouterr().err

    monkeypatch.setattr(MNRSA, "fit", lambda *_: pytest.fail("The fit began."))
    monkeypatch.setattr(demo, "simulate_rsa", lambda **_: pytest.fail("The demo began."))
    assert "folder does not" in refusal(main(["demo", "--out", str(files.folder / "no" / "a.png")]))
    assert ".png, .pdf" in refusal(main(["demo", "--out", str(files.folder / "demo.txt")]))
    (folder := files.folder / "out" / "beta.nii.gz").mkdir(parents=True)
    assert "it is a folder" in refusal(rsa(files, "--overwrite"))
    folder.rmdir()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: SimpleNamespace(total=10**9, free=100))
    for options in ([], ["--searchlight", 4, "--jobs", 1]):
        assert "MiB free" in refusal(rsa(files, *options))
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=10**9))
    with pytest.raises(MemoryError, match="Writing 4,950 maps"):
        checks.check_room(files.folder, np.ones((60, 60, 60), bool), 4950, copies=0)


def test_results_keep_the_inputs_kind_space_and_unit(files):
    assert rsa(files, "--searchlight", 4, "--jobs", 1) == 0
    expected = nib.load(files.folder / "out" / "similarity.nii.gz").get_fdata()
    in_metres = np.diag([1e-3, 1e-3, 1e-3, 1]) @ files.affine
    for path in [*files.bold, files.mask]:
        image = nib.Nifti2Image(nib.load(path).get_fdata(dtype="f4"), in_metres)
        image.set_sform(in_metres, "mni")
        image.header.set_xyzt_units("meter")
        image.to_filename(path)
    assert rsa(files, "--searchlight", 4, "--jobs", 1, "--tr", 2, "--overwrite") == 0
    assert_allclose(nib.load(files.folder / "out" / "similarity.nii.gz").get_fdata(), expected)
    as_subjects(files)
    command = ["srm", "--bold", *files.bold, "--mask", files.mask, "--features", 2, "--quiet"]
    assert main([str(x) for x in [*command, "--out", files.folder / "srm"]]) == 0
    headers = [nib.load(path).header for path in files.folder.glob("*/*.nii.gz")]
    kinds = {(type(h), int(h["sform_code"]), h.get_xyzt_units()[0]) for h in headers}
    assert kinds == {(nib.Nifti2Header, 4, "meter")}


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("shape", [(8, 6, 4), (8, 6, 1)])
def test_a_map_has_left_on_the_left_however_it_is_stored(shape):
    def draw(image):
        figure = Figure(layout="constrained")
        plot_brain_map(image, figure.subplots())
        (canvas := FigureCanvasAgg(figure)).draw()
        return figure, np.asarray(canvas.buffer_rgba())

    values = np.ones(shape)
    values[:4] = 2  # In RAS, the left.
    image = nib.Nifti1Image(values, np.diag([3.0, 3, 3, 1]))
    figure, picture = draw(image)
    stored_otherwise = image.as_reoriented(np.array([[2, -1], [0, 1], [1, -1]]))
    assert_allclose(draw(stored_otherwise)[1], picture)
    axial = next(ax for ax in figure.axes if any("z=" in text.get_text() for text in ax.texts))
    sides = {text.get_text(): text.get_position()[0] for text in axial.texts}
    assert sides["L"] < sides["R"]
    assert axial.images[0].get_array()[1, 1] == 2
    assert axial.images[0].get_extent()[0] < axial.images[0].get_extent()[1]
    assert not axial.xaxis_inverted()


@pytest.fixture
def hypotheses(files):
    """Two files, and what they mean."""
    (first := files.folder / "<i>kind.tsv").write_text("=1+1\ta\n<b>face\ta\n$x_$\tb\n")
    np.savetxt(second := files.folder / "far.v2.txt", rdm := [[0, 1, 4], [1, 0, 2], [4, 2, 0]])
    meant = {"<i>kind": Hypothesis.from_categories(list("baa")), "far.v2": Hypothesis.from_rdm(rdm)}
    return ["--hypotheses", first, second], meant


def test_hypotheses_and_intervals(files, hypotheses, capsys):
    assert rsa(files, *hypotheses[0], "--no-null-test", "--resamples", 3) == 0
    out, study = files.folder / "out", load_study(files.bold, files.events, files.mask)
    expected = MNRSA().compare(hypotheses[1], *study.arrays)
    table = pd.read_csv(out / "hypotheses.tsv", sep="\t", index_col=0)
    assert list(table.index) == list(hypotheses[1])
    assert_allclose(table[list(expected.table)], expected.table, rtol=1e-6)
    assert f"{expected.best!r} has the most evidence" in capsys.readouterr().out
    page = (out / "report.html").read_text()
    assert all(text in page for text in ("categories: b ($x_$); a (", "an RDM", "noise ceiling"))
    assert "<i>" not in page
    lower = load(out / "model.npz").similarity_interval(*study.arrays, n_resamples=3)[0]
    written = pd.read_csv(out / "intervals.tsv", sep="\t")["lower"]
    assert_allclose(written, lower[np.triu_indices(3, 1)], atol=1e-7)
    assert rsa(files, "--overwrite", *hypotheses[0], files.folder / "a" / "far.v2.csv") == 1
    assert "would both be named" in capsys.readouterr().err


def test_an_interrupted_map_of_evidence_goes_on(files, hypotheses, monkeypatch):
    def interrupt(*_, **__):
        raise KeyboardInterrupt

    options, out = [*hypotheses[0], "--searchlight", 4, "--jobs", 1], files.folder / "out"
    with monkeypatch.context() as patch:
        patch.setattr(RegionRSA, "compare", interrupt)
        assert rsa(files, *options) == 130
    with monkeypatch.context() as patch:
        patch.setattr("brainiak_matnormal.reprsimil._by_region.fit_stack", interrupt)
        assert rsa(files, *options) == 0
    assert not list(out.glob(".*"))
    study = load_study(files.bold, files.events, files.mask)
    expected = RegionRSA(searchlight_regions(study, 4)).compare(hypotheses[1], *study.arrays)
    for name, values in expected.log_bf.items():
        written = nib.load(out / f"evidence-{name}.nii.gz").get_fdata()[files.inside]
        assert_allclose(written, values, rtol=1e-5)


@pytest.mark.parametrize(
    ("words", "name", "value"),
    [
        ("--condition kind", "condition_column", "kind"),
        ("--cond=kind", "condition_column", "kind"),
        ("--confound- csf", "confound_columns", ["csf"]),
        ("--r 2", "rank", 2),
        ("--conditions face", "conditions", ["face"]),
        ("--res 5", "resamples", 5),
    ],
)
def test_abbreviations_outlive_new_flags(words, name, value):
    command = cli.spelled_out(f"rsa --b a --e b --ou c {words}".split())
    assert getattr(cli._parser().parse_args(command), name) == value


@pytest.mark.parametrize("strength", [0, 1])
def test_srms_score_is_on_held_out_time_points(tmp_path, capsys, strength):
    rng, paths = np.random.default_rng(0), [tmp_path / f"sub-{n}.nii" for n in range(3)]
    film = rng.normal(size=(3, 150))
    film[:, 120:] *= strength
    for path in paths:
        series = rng.normal(size=(4, 4, 2, 3)) @ film + rng.normal(size=(4, 4, 2, 150))
        nib.Nifti1Image(series, np.eye(4)).to_filename(path)
    nib.Nifti1Image(np.ones((4, 4, 2)), np.eye(4)).to_filename(mask := tmp_path / "mask.nii")
    command = ["srm", "--bold", *paths, "--mask", mask, "--features", 3, "--out", tmp_path / "out"]
    assert main(list(map(str, command))) == 0
    score = float(re.search(r"predict (\S+)% of", capsys.readouterr().out)[1])
    assert score > 50 if strength else score < 1
    assert "Held-out segments matched" in (tmp_path / "out" / "report.html").read_text()
