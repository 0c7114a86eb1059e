"""Read variables from MATLAB files of any version."""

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
            raise ValueError(
                f"{path} is damaged or is not a MATLAB file ({error}). {advice}"
            ) from error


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
            return _struct_array({field: read(child) for field, child in node.items()}, node)
        if node.dtype == object:
            elements = (read(node.file[reference]) for reference in node[()].ravel())
            return np.fromiter(elements, dtype=object)
        return node[()].T

    with h5py.File(stream) as file:
        return {name: read(file[name]) for name in names if name in file}


def _struct_array(fields: dict[str, Array], group: Any) -> Array:
    """Convert an HDF5 group that holds a struct, or an array of structs, to a record array."""
    # In an array of structs, each field is a list of references and has no MATLAB class.
    is_array = all(
        "MATLAB_class" not in child.attrs and child.dtype == object for child in group.values()
    )
    n_records = max(map(len, fields.values()), default=0) if is_array else 1
    records = np.empty(n_records, dtype=[(field, object) for field in fields])
    for field, values in fields.items():
        for index in range(n_records):
            records[field][index] = values[index] if is_array else values
    return records
