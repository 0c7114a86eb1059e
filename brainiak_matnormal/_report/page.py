"""A report in one HTML file, with its figures inside."""

import base64
import io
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
    """A value, and in plain words what it means."""

    value: Any
    meaning: str


class Marked(NamedTuple):
    """A value that stands out, and a word for why."""

    value: Any
    reason: str


def versions() -> dict[str, str]:
    own = {"brainiak_matnormal": __version__, "Python": platform.python_version()}
    return own | {name: version(name) for name in _LIBRARIES}


def abridged(names: list[str]) -> list[str]:
    return names if len(names) <= 100 else [*names[:10], f"and {len(names) - 10:,} more"]


class Report:
    """Collects a verdict's findings, facts, tables and figures. The template escapes all text."""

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
        self._parts: list[dict[str, Any]] = []

    def add_heading(self, text: str, level: int = 2) -> None:
        self._parts.append({"kind": "heading", "text": text, "level": level})

    def add_text(self, text: str) -> None:
        self._parts.append({"kind": "text", "text": text})

    def add_list(self, items: Iterable[str]) -> None:
        if texts := list(items):
            self._parts.append({"kind": "list", "texts": texts})

    def add_warnings(self, messages: Sequence[str]) -> None:
        if messages:
            self.add_heading("Warnings")
            self.add_list(messages)

    def add_table(
        self, header: Sequence[str], rows: Iterable[Sequence[Any]], is_sortable: bool = False
    ) -> None:
        """Add a table, whose numbers are rounded."""
        table = {"header": header, "rows": list(rows), "is_sortable": is_sortable}
        self._parts.append({"kind": "table"} | table)

    def add_frame(self, caption: str, page: str) -> None:
        """Add a page within the page, which may run its own scripts but cannot reach ours."""
        self._parts.append({"kind": "frame", "text": caption, "page": page})

    def add_figure(
        self, caption: str, plot: Callable[..., Any], subject: Any, wide: bool = False
    ) -> None:
        """Add ``plot(subject, ax)``, half as wide as the page unless it is `wide`."""
        figure = Figure(figsize=(11.6, 3.6) if wide else (5.6, 4.4), layout="constrained")
        plot(subject, figure.subplots())
        figure.savefig(picture := io.BytesIO(), format="png", dpi=120)
        png = base64.b64encode(picture.getvalue()).decode()
        self._parts.append({"kind": "figure", "text": caption, "png": png, "wide": wide})

    def add_methods(self, template: str = "methods.txt.jinja", /, **analysis: Any) -> None:
        """Add the methods paragraph, and the references that it cites."""
        methods = _TEMPLATES.get_template(template).make_module(analysis)
        self.add_heading("Methods")
        self.add_text(text := " ".join(str(methods).split()))
        self.add_list(full for short, full in vars(methods)["references"].items() if short in text)

    def write(self, path: Path) -> None:
        template = _TEMPLATES.get_template("page.html.jinja")
        page = template.render(self._heading, parts=self._parts, versions=versions())
        path.write_text(page, encoding="utf-8", errors="replace")


def _rounded(value: float) -> str:
    return "n/a" if value != value else f"{value:.0f}" if abs(value) > 99 else f"{value:.3g}"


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
