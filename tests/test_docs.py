"""The Python samples of the README and the manual run, each page's in order."""

import re
import sys
import textwrap
import types
from pathlib import Path

import matplotlib
import pytest

ROOT = Path(__file__).parents[1]
SAMPLE = re.compile(r"^\.\. code-block:: python\n((?:\n|    .*\n)+)", re.MULTILINE)
PAGES = [
    p
    for p in [ROOT / "README.rst", *sorted(ROOT.glob("docs/*.rst"))]
    if SAMPLE.search(p.read_text())
]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_samples_run(page, files, monkeypatch):
    matplotlib.use("agg")
    monkeypatch.chdir(files.folder)
    module = types.ModuleType("sample")
    monkeypatch.setitem(sys.modules, "sample", module)
    for sample in SAMPLE.findall(page.read_text()):
        exec(compile(textwrap.dedent(sample), page.name, "exec"), vars(module))
    assert "model" in vars(module) or "data" in vars(module)
