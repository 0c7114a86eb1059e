"""Read an image's values a few volumes at a time, so that a whole run need not fit in memory."""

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
_PAIR_SUFFIX = r"(?<=\.)(hdr|img)(?=(\.gz)?$)"
_DECODING_ERRORS = (
    ImageFileError,
    HeaderDataError,
    Cifti2HeaderError,
    ExpatError,
    EOFError,
    OSError,
    ValueError,
    zlib.error,
)


def load_image(source: Any) -> Any:
    """Load a file's header, or all of a GIFTI file. An image is returned unchanged."""
    if not isinstance(source, str | os.PathLike):
        return source
    path = str(check_fetched(source))
    if re.search(_PAIR_SUFFIX, path):
        for suffix in ("hdr", "img"):
            check_fetched(re.sub(_PAIR_SUFFIX, suffix, path))
    if path.endswith((".gii", ".gii.gz")):
        check_memory(3.0 * os.path.getsize(path), f"Reading {source}")
    # nibabel would take a file that it may not open for one of an unknown kind.
    with reading(str(source)), open(path, "rb"):
        image = nib.load(path)
        if image is None:
            raise ValueError("it is XML, but not GIFTI.")
    if isinstance(image, nib.GiftiImage):  # Only this class does not record its file name.
        image.set_filename(path)
    return image


def name_of(image: Any) -> str:
    return image.get_filename() or "An image in memory"


def precision(image: Any) -> type:
    """Return float32 if it holds the image's stored values exactly, and otherwise float64."""
    return np.float32 if np.can_cast(image.get_data_dtype(), np.float32) else np.float64


def check_volume_memory(shape: tuple[int, ...], name: str) -> None:
    """Check that there is memory for one volume: as stored, as scaled, and a few working copies."""
    check_memory(40.0 * math.prod(shape), f"One volume of {name}")


def volume_blocks(image: Any) -> Iterator[Array]:
    """Yield an image's volumes in order, in blocks of shape (x, y, z, n_volumes_in_block)."""
    shape = image.shape[:3]
    check_volume_memory(shape, name_of(image))
    step = max(1, _BLOCK_VALUES // math.prod(shape))
    with reading(name_of(image)), _opened(image.dataobj) as values:
        for start in range(0, math.prod(image.shape[3:]), step):
            if len(image.shape) > 3:
                # The volumes lie along the fourth axis, or the fifth in AFNI's buckets.
                time_axis = 3 + int(np.argmax(image.shape[3:]))
                leading_axes = [slice(None)] * time_axis
                block = values[(*leading_axes, slice(start, start + step))]
            else:
                block = values[...]
            yield np.asarray(block, dtype=precision(image)).reshape(*shape, -1)


def in_blocks(values: Array, dtype: Any) -> Iterator[Array]:
    """Yield an array of voxels x time in blocks of a few time points."""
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
    """Report decoding errors as a damaged file. Errors of the operating system pass through."""
    try:
        yield
    except MemoryError as error:
        raise MemoryError(f"There is too little memory to read {name}.") from error
    except _DECODING_ERRORS as error:
        code = getattr(error, "errno", None)
        if code == errno.ENOMEM:
            raise MemoryError(f"There is too little memory to read {name}.") from error
        if code is not None:
            raise
        raise ValueError(f"{name} is truncated, damaged or not {kind}: {error}") from error
