"""Run the notebooks in ``examples``, and write them to ``docs/notebooks`` with a card for each.

This is also their test: the build fails if one raises an error, warns, or draws no figure.
"""

import base64
import logging
import os
import subprocess
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient

ROOT = Path(__file__).parents[2]
EXECUTED = ROOT / "docs" / "notebooks"

CARD = """
   .. figure:: /notebooks/{name}.png
      :target: notebooks/{name}.html
      :alt: A figure of this example

      :doc:`/notebooks/{name}`
"""


def build_gallery(_app):
    EXECUTED.mkdir(exist_ok=True)
    sources = sorted(ROOT.glob("examples/*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
    package_time = max(path.stat().st_mtime for path in ROOT.glob("brainiak_matnormal/**/*.py"))
    outdated = [source for source in sources if _is_outdated(source, package_time)]
    with ThreadPoolExecutor(max_workers=2) as pool:
        list(pool.map(_execute, outdated))
    cards = "".join(CARD.format(name=source.stem) for source in sources)
    (EXECUTED / "cards.txt").write_text(".. container:: gallery\n" + cards)


def _is_outdated(source, package_time):
    executed = EXECUTED / source.name
    return not executed.exists() or (
        executed.stat().st_mtime < max(package_time, source.stat().st_mtime)
    )


def _execute(source):
    notebook = nbformat.read(source, as_version=4)
    environment = os.environ | {"OMP_NUM_THREADS": "1"}
    environment.pop("MPLBACKEND", None)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=300, resources={"metadata": {"path": folder}})
        client.log.setLevel(logging.WARNING)
        # The cells' own warnings are in their outputs; this only hides the kernel's log.
        client.execute(env=environment, stderr=subprocess.DEVNULL)

    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    warnings = [output["text"] for output in outputs if output.get("name") == "stderr"]
    if warnings:
        raise RuntimeError(f"{source.name} printed a warning: {warnings[0]}")
    figures = [out["data"]["image/png"] for out in outputs if "image/png" in out.get("data", {})]
    if not figures:
        raise RuntimeError(f"{source.name} draws no figure for its card.")
    (EXECUTED / f"{source.stem}.png").write_bytes(base64.b64decode(figures[0]))
    nbformat.write(notebook, EXECUTED / source.name)


def setup(app):
    app.connect("builder-inited", build_gallery)
    return {"parallel_read_safe": True}
