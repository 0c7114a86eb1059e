"""Read FreeSurfer annotations: a colour at each vertex, and a table that names the colours."""

import struct
from io import BytesIO

import numpy as np

from ...._core.typing import Array
from ..._tables.text import check_fetched
from ..voxels import in_blocks, reading
from .gifti import surface_grid
from .sides import UNLABELLED, structure_of
from .stack import ImageSeries


def annotation_stack(path: str) -> ImageSeries:
    """Read a ``.annot`` file. A vertex has no label if its colour is black or not in the table.

    nibabel's reader is not used: it gives such a vertex the next colour's label, and it loses the
    table's indices.
    """
    stream = BytesIO(check_fetched(path).read_bytes())
    with reading(path, "a FreeSurfer annotation"):
        try:
            colours = _vertex_colours(stream)
            entries = _colour_table(stream)
        except struct.error as error:
            raise ValueError("it ends too soon.") from error
    index_of = {colour: index for index, _, colour in reversed(entries) if colour}
    values = np.array([index_of.get(colour, UNLABELLED) for colour in colours.tolist()])[:, None]
    table = {UNLABELLED: "unknown"} | {index: name for index, name, _ in entries}
    grid = surface_grid(structure_of(path), len(values))
    return ImageSeries(
        grid=grid,
        length=1,
        dtype=float,
        blocks=lambda: in_blocks(values, float),
        name=path,
        path=path,
        labels=[table],
    )


def _vertex_colours(stream: BytesIO) -> Array:
    [count] = _integers(stream, 1)
    vertices, listed_colours = np.reshape(_integers(stream, 2 * count), (-1, 2)).T
    if not count or vertices.min() < 0 or vertices.max() >= count:
        raise ValueError("its vertices are not numbered from zero.")
    colours = np.zeros(count, int)
    colours[vertices] = listed_colours
    return colours


def _colour_table(stream: BytesIO) -> list[tuple[int, str, int]]:
    """Return each entry's index, name and colour. The first version has no indices."""
    has_table, count = _integers(stream, 2)
    if not has_table or count < -2:
        raise ValueError("it has no colour table of a known version.")
    is_indexed = count < 0  # Later versions store their version number, negated, as `count`.
    if is_indexed:
        _integers(stream, 1)  # The highest index.
    _text(stream)  # The file that the table came from.
    entries = []
    n_entries = _integers(stream, 1)[0] if is_indexed else count
    for position in range(n_entries):
        index = _integers(stream, 1)[0] if is_indexed else position
        name = _text(stream)
        red, green, blue, _ = _integers(stream, 4)
        entries.append((index, name, red + (green << 8) + (blue << 16)))
    return entries


def _integers(stream: BytesIO, count: int) -> tuple[int, ...]:
    return struct.unpack(f">{count}i", stream.read(4 * count))


def _text(stream: BytesIO) -> str:
    """Read a null-terminated string that follows its length."""
    [length] = _integers(stream, 1)
    return stream.read(length).partition(b"\0")[0].decode(errors="replace")
