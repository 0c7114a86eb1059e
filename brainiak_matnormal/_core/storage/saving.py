"""The save format: an ``.npz`` of plain arrays and a JSON description, without pickle."""

import json
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np
from sklearn.utils.validation import check_is_fitted

from ..threads import LimitThreadsMixin
from ..warn import warn
from .codec import Decoder, Encoder, saved_name
from .writing import whole_or_nothing

#: Version 4 also brought sparse matrices.
FORMAT_VERSION = 5

_DESIGNS_SHAPE = {
    "shape": None,
    "shape_": np.broadcast_to(0.0, 2),
    "time_scale_": 0.0,
    "solver_": None,
}

#: The attributes that each version added, with the values under which older models were fitted.
_ADDED_IN: dict[int, dict[str, dict[str, Any]]] = {
    2: {
        "reprsimil.MNRSA": {"lag": 0, "lag_": 0.0},
        "reprsimil.GroupMNRSA": {"lag": 0},
        "funcalign.MNSRM": {"anatomy": 0, "anatomy_": 0.0, "common_w_": None, "_prior": None},
        "funcalign.DPSRM": {"anatomy": "auto", "anatomy_": 0.0, "common_w_": None, "_prior": None},
    },
    3: {
        "reprsimil.MNRSA": _DESIGNS_SHAPE,
        "reprsimil.GroupMNRSA": {"shape": None},
        "reprsimil.PatternRSA": {"solver_": None},
        "reprsimil.RegionRSA": _DESIGNS_SHAPE,
    },
    4: {
        "funcalign.MNSRM": {"run_lengths_": None},
        "funcalign.DPSRM": {"run_lengths_": None},
        "isc.MNISFC": {"_run_edges": None},
    },
    5: {
        "funcalign.MNSRM": {"_has_unit_gain": True},
        "funcalign.DPSRM": {"_has_unit_gain": True},
        "funcalign.RegionSRM": {"_has_unit_gain": True},
    },
}

File: TypeAlias = str | os.PathLike[str] | IO[bytes]


class SaveMixin(LimitThreadsMixin):
    """Adds `save` to an estimator, and fills in attributes that an older release's pickle lacks.

    Every estimator inherits from this class, so it also applies the limits on BLAS threads.
    """

    def __setstate__(self, state: dict[str, Any]) -> None:
        for added in _ADDED_IN.values():
            state = added.get(saved_name(type(self)), {}) | state
        super().__setstate__(state)  # type: ignore[misc]

    def save(self, file: File) -> None:
        """Write the fitted model, for `brainiak_matnormal.load`.

        Parameters
        ----------
        file : path or binary file
            The suffix ``.npz`` is added to a path that lacks it. An existing file is replaced only
            once the whole model has been written, and keeps its permissions. If the path is a link,
            its target is written. Under MPI, each rank writes only the subjects that it holds.
        """
        check_is_fitted(self)
        encoder = Encoder()
        description = json.dumps(encoder.encode(self))
        entries: dict[str, Any] = {"format_version": FORMAT_VERSION, "model": description}
        entries |= encoder.arrays
        if isinstance(file, str | os.PathLike):
            with whole_or_nothing(_with_suffix(file)) as draft:
                np.savez(draft, **entries)
        else:
            np.savez(file, **entries)


def load(file: File, *, classes: Iterable[type] = ()) -> Any:
    """Open a model that `save` wrote. No code from the file is run.

    Parameters
    ----------
    file : path or binary file
        As in `save`, the suffix ``.npz`` is added to a path that lacks it, unless only the file
        without the suffix exists.
    classes : iterable of type
        Your own classes or functions that the model holds, such as a covariance.

    Returns
    -------
    estimator
        The fitted model, with `comm` set to None.
    """
    with open_archive(file) as archive:
        return read_model(archive, classes)


def read_model(archive: Any, classes: Iterable[type] = ()) -> Any:
    """Rebuild the model in an open archive."""
    if "format_version" not in archive:
        raise ValueError(
            "This is not a brainiak_matnormal model. If BrainIAK's SRM wrote it, open it with "
            "brainiak_matnormal.funcalign.srm.load. If it is a crossvalidation.npz, open it with "
            "brainiak_matnormal.reprsimil.CrossValidation.load."
        )
    version = int(archive["format_version"])
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The model has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade brainiak_matnormal."
        )
    description = json.loads(str(archive["model"]), object_hook=partial(_upgraded, version))
    model = Decoder(archive, classes).decode(description)
    if not isinstance(model, SaveMixin):
        raise ValueError("The file is damaged: what it describes is not a model.")
    return model


def _upgraded(version: int, node: dict[str, Any]) -> dict[str, Any]:
    """Give an object of an earlier `version` the attributes that its class has gained since."""
    if isinstance(node.get("class"), str) and isinstance(node.get("state"), dict):
        for later in range(version + 1, FORMAT_VERSION + 1):
            node["state"] |= _ADDED_IN[later].get(node["class"], {})
    return node


@contextmanager
def open_archive(
    file: File, allow_pickle: bool = False, compares_checksums: bool = True
) -> Iterator[Any]:
    """Open an ``.npz`` file and verify its checksums. Damage of any kind raises a ValueError."""
    if isinstance(file, str | os.PathLike):
        with (
            open(_saved_as(file), "rb") as stream,
            open_archive(stream, allow_pickle, compares_checksums) as archive,
        ):
            yield archive
        return
    # Damaged bytes make zipfile and its decompressors raise errors of many kinds.
    with _as_damage(file, Exception):
        archive = np.lib.npyio.NpzFile(file, allow_pickle=allow_pickle)
        # zipfile checks an entry only once it is read to its end, which NumPy may not do.
        if compares_checksums and archive.zip:
            damaged_entry = archive.zip.testzip()
            if damaged_entry:
                raise ValueError(f"the checksum of {damaged_entry} does not match")
    with archive, _as_damage(file, LookupError, TypeError, json.JSONDecodeError):
        yield archive


@contextmanager
def _as_damage(file: IO[bytes], *kinds: type[Exception]) -> Iterator[None]:
    """Turn errors of these `kinds` into a ValueError that says that the file is damaged."""
    try:
        yield
    except MemoryError:
        raise
    except kinds as error:
        name = getattr(file, "name", "The file")
        raise ValueError(f"{name} is damaged, or is not a saved model: {error}") from error


def _saved_as(path: str | os.PathLike[str]) -> Path:
    """Return the file to open: `path` with the suffix ``.npz``, or without if only that exists."""
    saved = _with_suffix(path)
    bare = Path(path)
    if saved != bare and bare.is_file():
        if not saved.is_file():
            return bare
        warn(f"Opening {saved} and not {bare}: both exist, and save adds the suffix .npz.")
    return saved


def _with_suffix(path: str | os.PathLike[str]) -> Path:
    return Path(os.fspath(path).removesuffix(".npz") + ".npz")
