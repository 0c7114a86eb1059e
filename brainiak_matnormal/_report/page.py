"""A report in one HTML file, with its figures inside."""

import base64
import io
import math
import platform
from collections.abc import Callable, Iterable, Mapping, Sequence
from importlib.metadata import version
from pathlib import Path
from typing import Any, NamedTuple

import jinja2
from matplotlib.figure import Figure

from .. import __version__
from ..io._backdrop import Backdrop

_LIBRARIES = ("numpy", "scipy", "scikit-learn", "nibabel", "nilearn")


class Explained(NamedTuple):
    """A value that is shown with an explanation below it."""

    value: Any
    meaning: str


class Marked(NamedTuple):
    """A value that is highlighted, with a word that says why, such as "outlier"."""

    value: Any
    reason: str


def versions() -> dict[str, str]:
    """Return the versions of this package, of Python and of the main dependencies."""
    libraries = {name: version(name) for name in _LIBRARIES}
    return {"brainiak_matnormal": __version__, "Python": platform.python_version()} | libraries


def abridged(names: list[str]) -> list[str]:
    """Return the names, or only the first ten and a count if there are more than 100."""
    if len(names) <= 100:
        return names
    return [*names[:10], f"and {len(names) - 10:,} more"]


class Report:
    """An HTML report, which is built section by section. The template escapes all text.

    The sentences of the `verdict` head the page, and the tables of `facts` and `settings` end it.
    `backdrop` holds the images that maps are drawn over.
    """

    def __init__(
        self,
        title: str,
        verdict: Sequence[str],
        facts: Mapping[str, Any],
        settings: Mapping[str, Any],
        backdrop: Backdrop,
    ) -> None:
        self.backdrop = backdrop
        self._heading = {"title": title, "verdict": verdict, "facts": facts, "settings": settings}
        self._blocks: list[dict[str, Any]] = []

    def add_heading(self, text: str, level: int = 2) -> None:
        self._blocks.append({"kind": "heading", "text": text, "level": level})

    def add_text(self, text: str) -> None:
        self._blocks.append({"kind": "text", "text": text})

    def add_list(self, items: Iterable[str]) -> None:
        if texts := list(items):
            self._blocks.append({"kind": "list", "texts": texts})

    def add_warnings(self, messages: Sequence[str]) -> None:
        if messages:
            self.add_heading("Warnings")
            self.add_list(messages)

    def add_table(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], is_sortable: bool = False
    ) -> None:
        """Add a table, whose numbers are rounded."""
        table = {"header": header, "rows": list(rows), "is_sortable": is_sortable}
        self._blocks.append({"kind": "table"} | table)

    def add_frame(self, caption: str, page: str) -> None:
        """Embed an HTML page in a sandboxed iframe, whose scripts cannot reach the report."""
        self._blocks.append({"kind": "frame", "text": caption, "page": page})

    def add_figure(
        self, caption: str, plot: Callable[..., Any], data: Any, wide: bool = False
    ) -> None:
        """Add the figure that ``plot(data, ax)`` draws, at half the page's width unless `wide`."""
        figure = Figure(figsize=(11.6, 3.6) if wide else (5.6, 4.4), layout="constrained")
        plot(data, figure.subplots())
        picture = io.BytesIO()
        figure.savefig(picture, format="png", dpi=120)
        png = base64.b64encode(picture.getvalue()).decode()
        self._blocks.append({"kind": "figure", "text": caption, "png": png, "wide": wide})

    def add_methods(self, template: str = "methods.txt.jinja", /, **analysis: Any) -> None:
        """Add the methods paragraph, and the references that it cites."""
        methods = _TEMPLATES.get_template(template).make_module(analysis)
        paragraph = " ".join(str(methods).split())
        references = vars(methods)["references"]
        self.add_heading("Methods")
        self.add_text(paragraph)
        self.add_list(entry for citation, entry in references.items() if citation in paragraph)

    def write(self, path: Path) -> None:
        template = _TEMPLATES.get_template("page.html.jinja")
        page = template.render(self._heading, blocks=self._blocks, versions=versions())
        path.write_text(page, encoding="utf-8", errors="replace")


def _rounded(value: float) -> str:
    """Format a number with three significant digits, or as an integer if it is above 99."""
    if math.isnan(value):
        return "n/a"
    if abs(value) > 99:
        return f"{value:.0f}"
    return f"{value:.3g}"


_TEMPLATES = jinja2.Environment(
    loader=jinja2.PackageLoader(__package__),
    autoescape=jinja2.select_autoescape(["html.jinja"]),
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_TEMPLATES.filters["rounded"] = _rounded
_TEMPLATES.tests |= {
    "explained": lambda value: isinstance(value, Explained),
    "marked": lambda value: isinstance(value, Marked),
    "list": lambda value: isinstance(value, list),
}
