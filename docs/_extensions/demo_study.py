"""Write the demo study, and run the pages' ``plot`` directives beside it."""

import contextlib
import io
import tempfile
from pathlib import Path

from brainiak_matnormal.cli import main


def write_study(app):
    folder = tempfile.TemporaryDirectory()
    app.connect("build-finished", lambda *_: folder.cleanup())
    with contextlib.redirect_stdout(io.StringIO()):
        main(["demo", "--study", str(Path(folder.name, "study"))])
    app.config.plot_working_directory = folder.name


def setup(app):
    app.connect("builder-inited", write_study)
    return {"parallel_read_safe": True}
