from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy.spatial.distance import pdist

from brainiak_matnormal import plotting
from brainiak_matnormal.io import to_rsatoolbox
from brainiak_matnormal.isc import MNISFC
from brainiak_matnormal.matnormal import Trace
from brainiak_matnormal.reprsimil import MNRSA

MODEL = SimpleNamespace(
    C_=np.array([[1, 0.8, 0], [0.8, 1, -0.2], [0, -0.2, 1]]),
    conditions_=np.array(["$x_$", "b", "c"]),
    isfc_=0.3 * np.eye(4),
    s_=np.random.default_rng(0).normal(size=(10, 30)),
    loglike_=np.array([-5.0, -2, -1]),
    null_distribution=np.arange(20.0),
    statistic=30,
    log_bf={"$x_$": np.array([1.0, 3]), "b": np.array([5.0, 9])},
    table={"se": [1, 2]},
    ceiling={"lower": np.array([6.0, 8]), "upper": np.array([9.0, 11])},
    pvalue=1 / 21,
)


@pytest.mark.parametrize("name", plotting.__all__)
def test_each_takes_and_returns_axes(name):
    ax, rdm = Figure().subplots(), pd.DataFrame(1 - MODEL.C_, MODEL.conditions_, MODEL.conditions_)
    assert getattr(plotting, name)(rdm if name == "plot_rdm" else MODEL, ax) is ax
    assert ax.has_data()
    ax.figure.draw_without_rendering()  # "$x_$" would fail as mathematics.


def test_the_bar_of_a_hypothesis_that_does_not_pass_is_hollow():
    tested = SimpleNamespace(**vars(MODEL) | {"table": {"se": [1, 2], "pvalue": [0.3, 0.01]}})
    bars = plotting.plot_hypotheses(tested, Figure().subplots()).patches[:2]
    assert [bar.get_facecolor()[3] for bar in bars] == [0, 1]


def test_what_is_drawn():
    ax = plotting.plot_similarity(MODEL, Figure().subplots())
    assert_allclose(ax.images[0].get_array(), MODEL.C_)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["$x_$", "b", "c"]
    points = plotting.plot_embedding(MODEL, Figure().subplots()).collections[0].get_offsets()
    assert_allclose(pdist(points) ** 2, 2 - 2 * np.array([0.8, 0, -0.2]))
    with pytest.raises(ValueError, match="is it fitted"):
        plotting.plot_similarity(MNRSA())


def test_hypotheses_are_bars_with_points_under_a_band():
    ax = plotting.plot_hypotheses(MODEL, Figure().subplots())
    *bars, band = ax.patches
    assert [bar.get_height() for bar in bars] == [2, 7]
    assert_allclose(ax.transData.inverted().transform(band.get_verts())[:, 1].min(), 7)
    assert ax.collections[-1].get_offsets()[:, 1].tolist() == [1, 3, 5, 9]
    with pytest.raises(ValueError, match="what compare returns"):
        plotting.plot_hypotheses(MNRSA())


def test_a_covariance_of_regions_is_not_taken_for_a_similarity():
    model = MNISFC().fit(np.random.default_rng(0).normal(size=(30, 3, 4)))
    with pytest.raises(ValueError, match="use plot_isfc"):
        plotting.plot_similarity(model)
    with pytest.raises(ValueError, match="no similarity matrix"):
        to_rsatoolbox(model)


def test_the_result_of_maximize_can_be_drawn():
    ax = plotting.plot_objective(Trace(MODEL.loglike_, True), Figure().subplots())
    assert_allclose(ax.lines[0].get_ydata(), [0, 3, 4])


@pytest.mark.parametrize("count", [6, 400])
@pytest.mark.parametrize("pattern", ["stimuli/images/face/exemplar_{}.png", "{}" + 20 * "long\n"])
def test_long_and_many_names_leave_a_figure_readable(count, pattern):
    names = [pattern.format(i) for i in range(count)]
    matrix = np.corrcoef(np.random.default_rng(0).normal(size=(count, 5)))
    for plot in (plotting.plot_similarity, plotting.plot_embedding):
        figure = Figure(figsize=(5.6, 4.4), layout="constrained")
        ax = plot(matrix, figure.subplots(), conditions=names)
        figure.draw_without_rendering()
        assert np.prod(ax.get_position().size) > 0.35
        texts = ax.texts or ax.get_yticklabels()
        assert len({text.get_text() for text in texts}) == len(texts) >= 6
        boxes = [text.get_window_extent() for text in texts]
        assert count < 16 or all(box.count_overlaps(boxes) == 1 for box in boxes)


def test_shortened_names_stay_distinct():
    names = [f"{a} side of a {b} and very long name, {a}" for a in "LR" for b in ("red", "blue")]
    ax = plotting.plot_similarity(np.eye(4), Figure().subplots(), conditions=names)
    assert [text.get_text()[:4] for text in ax.get_yticklabels()] == [
        "1: L",
        "2: L",
        "3: R",
        "4: R",
    ]


def test_a_data_frames_rows_are_matched_and_missing_regions_are_drawn():
    table = pd.DataFrame(MODEL.C_, list("abc"), list("abc")).loc[list("cab")]
    ax = plotting.plot_similarity(table, Figure().subplots())
    assert_allclose(ax.images[0].get_array(), MODEL.C_)
    ax = plotting.plot_isfc(np.array([[0.4, np.nan], [np.nan, np.nan]]), Figure().subplots())
    assert ax.images[0].get_clim() == (-0.4, 0.4)


def test_an_rdm_is_drawn_from_the_table_that_a_command_wrote():
    table = pd.DataFrame({"first": list("aab"), "second": list("bcc"), "distance": [1.0, 2, 3]})
    [image] = plotting.plot_rdm(table).images
    assert image.get_array().tolist() == [[0, 1, 2], [1, 0, 3], [2, 3, 0]]
