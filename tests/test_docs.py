"""The Python samples of the README and the manual run, each page's in order."""

import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import pytest

from brainiak_matnormal.cli import main

ROOT = Path(__file__).parents[1]
SAMPLE = re.compile(
    r"^\.\. (?:code-block:: python|plot::(?:\n +:.*)*)\n((?:\n|   .*\n)+)", re.MULTILINE
)
PAGES = [
    page
    for page in [ROOT / "README.rst", *sorted(ROOT.glob("docs/**/*.rst"))]
    if SAMPLE.search(page.read_text())
]


@pytest.fixture(scope="module")
def demo_study(tmp_path_factory):
    study = tmp_path_factory.mktemp("demo") / "study"
    assert main(["demo", "--study", str(study)]) == 0
    return study


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_samples_run(page, files, demo_study, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(files.folder)
    (files.folder / "study").symlink_to(demo_study)
    module = types.ModuleType("sample")
    monkeypatch.setitem(sys.modules, "sample", module)
    for sample in SAMPLE.findall(page.read_text()):
        exec(compile(textwrap.dedent(sample), page.name, "exec"), vars(module))
    plt.close("all")
    assert {"model", "data", "summary", "result"} & vars(module).keys()
