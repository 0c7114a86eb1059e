"""Variables of MATLAB's files, of any version."""

import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.io import loadmat
from scipy.io.matlab import MatReadError, matfile_version

from ..._core.typing import Array
from .text import PathLike, check_fetched


def read_matlab(path: PathLike, names: Sequence[str], advice: str = "") -> dict[str, Any]:
    """Return those of the variables `names` that the file has, as `scipy.io.loadmat` does."""
    with open(check_fetched(path), "rb") as stream:
        try:
            if matfile_version(stream)[0] == 2:
                return _read_hdf5(stream, names)
            return loadmat(stream, variable_names=names)
        except (MatReadError, ValueError, TypeError, IndexError, OSError, zlib.error) as error:
            raise ValueError(f"{path} is damaged or no MATLAB file ({error}). {advice}") from error


def _read_hdf5(stream: Any, names: Sequence[str]) -> dict[str, Any]:
    """Read a file that was saved with ``-v7.3``."""
    import h5py

    def read(node: Any) -> Array:
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if node.attrs.get("MATLAB_object_decode"):  # Such as an array of strings.
            return np.empty(1, dtype="V1")
        if node.attrs.get("MATLAB_class") == b"char":
            return np.array(["".join(map(chr, row)) for row in node[()].T])
        if isinstance(node, h5py.Group):
            return _structures({field: read(child) for field, child in node.items()}, node)
        if node.dtype == object:
            return np.fromiter((read(node.file[x]) for x in node[()].ravel()), dtype=object)
        return node[()].T

    with h5py.File(stream) as file:
        return {name: read(file[name]) for name in names if name in file}


def _structures(fields: dict[str, Array], group: Any) -> Array:
    """In an array of structures, each field is a list of references without a class of its own."""
    is_array = all("MATLAB_class" not in x.attrs and x.dtype == object for x in group.values())
    records = np.empty(max(map(len, fields.values()), default=0) if is_array else 1, _kind(fields))
    for field, values in fields.items():
        for index in range(len(records)):
            records[field][index] = values[index] if is_array else values
    return records


def _kind(fields: dict[str, Array]) -> np.dtype[Any]:
    return np.dtype([(field, object) for field in fields])
