"""The directive ``command-help``, which shows what a command's ``--help`` prints."""

import contextlib
import io
import os
from unittest import mock

from docutils import nodes
from docutils.parsers.rst import Directive

from brainiak_matnormal.cli import main


class CommandHelp(Directive):
    required_arguments = 1

    def run(self):
        with (
            mock.patch.dict(os.environ, COLUMNS="88", NO_COLOR="1"),
            contextlib.redirect_stdout(io.StringIO()) as printed,
            contextlib.suppress(SystemExit),
        ):
            main([self.arguments[0], "--help"])
        if not printed.getvalue():
            raise self.error(f"There is no command {self.arguments[0]}.")
        return [nodes.literal_block(text=printed.getvalue(), language="text")]


def setup(app):
    app.add_directive("command-help", CommandHelp)
    return {"parallel_read_safe": True}
