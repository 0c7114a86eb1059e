"""An image's values, a few volumes at a time, so that no run has to fit in memory whole."""

import errno
import math
import os
import re
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.cifti2 import Cifti2HeaderError
from nibabel.filebasedimages import ImageFileError
from nibabel.openers import ImageOpener
from nibabel.spatialimages import HeaderDataError

from ..._core.memory import check_memory
from ..._core.typing import Array
from .._tables.text import check_fetched

_BLOCK_VALUES = 2**21
_PAIRED = r"(?<=\.)(hdr|img)(?=(\.gz)?$)"
_OF_BAD_BYTES = (
    *(ImageFileError, HeaderDataError, Cifti2HeaderError, ExpatError),
    *(EOFError, OSError, ValueError, zlib.error),
)


def load_image(source: Any) -> Any:
    """Read a header, or a GIFTI file whole; an image is passed through."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = str(check_fetched(source))
    if re.search(_PAIRED, path):
        for part in ("hdr", "img"):
            check_fetched(re.sub(_PAIRED, part, path))
    if path.endswith((".gii", ".gii.gz")):
        check_memory(3.0 * os.path.getsize(path), f"Reading {source}")
    # nibabel would take a file that it may not open for one of an unknown kind.
    with reading(str(source)), open(path, "rb"):
        if (image := nib.load(path)) is None:
            raise ValueError("it is XML of another kind.")
    if isinstance(image, nib.GiftiImage):  # Only this class does not record its file name.
        image.set_filename(path)
    return image


def name_of(image: Any) -> str:
    return image.get_filename() or "An image in memory"


def precision(image: Any) -> type:
    return np.float32 if np.can_cast(image.get_data_dtype(), np.float32) else np.float64


def check_volume_memory(shape: tuple[int, ...], name: str) -> None:
    """Count one volume as it is stored, as it is scaled, and in a few working copies."""
    check_memory(40.0 * math.prod(shape), f"One volume of {name}")


def volume_blocks(image: Any) -> Iterator[Array]:
    """Yield an image's volumes in order, as arrays of shape (x, y, z, a few)."""
    check_volume_memory(grid := image.shape[:3], name_of(image))
    step = max(1, _BLOCK_VALUES // math.prod(grid))
    axis = 3 + int(np.argmax(image.shape[3:])) if len(image.shape) > 3 else 0
    with reading(name_of(image)), _opened(image.dataobj) as values:
        for start in range(0, math.prod(image.shape[3:]), step):
            block = (
                values[(*[slice(None)] * axis, slice(start, start + step))] if axis else values[...]
            )
            yield np.asarray(block, dtype=precision(image)).reshape(*grid, -1)


def in_blocks(values: Array, dtype: Any) -> Iterator[Array]:
    """Yield the columns of places x time, a few at once."""
    step = max(1, _BLOCK_VALUES // len(values))
    for start in range(0, values.shape[1], step):
        yield np.asarray(values[:, start : start + step], dtype=dtype)


@contextmanager
def _opened(values: Any) -> Iterator[Any]:
    """Hold a file open between blocks, so that it is decompressed only once."""
    if type(values) is not ArrayProxy or not isinstance(values.file_like, str):
        yield values
        return
    with ImageOpener(values.file_like) as stream:
        layout = values.shape, values.dtype, values.offset, values.slope, values.inter
        yield ArrayProxy(stream, layout, mmap=False, order=values.order)
        # nibabel stops short of the checksum, and would take damaged bytes for data.
        while stream.read(2**20):
            pass


@contextmanager
def reading(name: str, kind: str = "a NIfTI, CIFTI or GIFTI image") -> Iterator[None]:
    """Report errors of decoding as a damaged file, and let the system's errors through."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"There is too little memory to read {name}.") from error
    except _OF_BAD_BYTES as error:
        if (code := getattr(error, "errno", None)) == errno.ENOMEM:
            raise MemoryError(f"There is too little memory to read {name}.") from error
        if code is not None:
            raise
        raise ValueError(f"{name} is truncated, damaged or not {kind}: {error}") from error
