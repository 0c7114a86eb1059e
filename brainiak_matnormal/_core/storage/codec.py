"""Convert a model to a JSON tree and a set of arrays, and back."""

from collections.abc import Iterable, Mapping
from functools import partial
from types import FunctionType
from typing import Any

import numpy as np
from scipy import sparse
from sklearn.utils.metadata_routing import MetadataRequest

from ..tensors import is_tensor, tensorflow
from ..typing import Array

#: Our classes and functions, and their private attributes, by their names in files; see `register`.
_MEMBERS: dict[str, Any] = {}
_FIELDS: dict[str, str] = {}

#: The file's own entries, and the arguments of `numpy.savez`.
_RESERVED = ("format_version", "model", "file", "allow_pickle")

_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


def register(members: Mapping[str, Any], fields: Mapping[str, str]) -> None:
    """Register the names that files use for our classes, functions and private attributes.

    Of our classes and functions, a file can refer only to those that are registered.
    """
    _MEMBERS.update(members)
    _FIELDS.update(fields)


def saved_name(member: Any) -> str:
    """Return the name that files use for a registered class or function, or "" for any other."""
    return next((name for name, registered in _MEMBERS.items() if registered is member), "")


class Encoder:
    """Turns values into JSON, and collects their arrays in `arrays`."""

    def __init__(self) -> None:
        self.arrays: dict[str, Array] = {}
        self._names = {member: name for name, member in _MEMBERS.items()}
        # Holding each object keeps its id from being used again.
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any, path: str = "") -> Any:
        """Return the JSON form of `value`; `path` names its arrays and its errors."""
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            while path in self.arrays or path in _RESERVED:  # A key may hold a dot.
                path += "_"
            self.arrays[path] = value
            return {"array": path}
        if sparse.issparse(value):
            matrix = sparse.csc_array(value)
            arguments = ((matrix.data, matrix.indices, matrix.indptr), matrix.shape)
            return {"sparse": self.encode(arguments, path)}
        if _is_ragged(value):
            split_points = np.cumsum([len(item) for item in value[:-1]])
            return {"ragged": self.encode((np.concatenate(value), split_points), path)}
        if isinstance(value, list | tuple):
            items = [self.encode(item, f"{path}.{i}") for i, item in enumerate(value)]
            return items if isinstance(value, list) else {"tuple": items}
        if isinstance(value, dict) and all(isinstance(key, str) for key in value):
            return {"dict": self._encode_fields(value, path)}
        if isinstance(value, dict) and all(type(key) is int for key in value):
            return {"pairs": self.encode(list(value.items()), path)}
        if isinstance(value, np.random.Generator):
            return {"generator": self._encode_fields(value.bit_generator.state, path)}
        if isinstance(value, np.random.RandomState):
            return {"random_state": self._encode_fields(value.get_state(legacy=False), path)}
        if isinstance(value, MetadataRequest):
            return {"requests": value._serialize()}
        return self._encode_object(value, path)

    def _encode_fields(self, fields: Mapping[str, Any], path: str) -> dict[str, Any]:
        return {k: self.encode(v, f"{path}.{k}".lstrip(".")) for k, v in fields.items()}

    def _encode_object(self, value: Any, path: str) -> dict[str, Any]:
        if isinstance(value, FunctionType):
            return {"function": self._names.get(value, value.__name__)}
        # An object that is held twice, such as tied factors, must come back as one.
        if id(value) in self._seen:
            return {"same_as": self._seen[id(value)][0]}
        self._seen[id(value)] = len(self._seen), value
        if is_tensor(value):
            numbers = self.encode(np.asarray(value), path)
            return {"tensor": numbers, "trainable": getattr(value, "trainable", None)}
        # Only our registered classes and their subclasses can be saved.
        registered = tuple(member for member in self._names if isinstance(member, type))
        if not isinstance(value, registered):
            raise ValueError(
                f"Cannot save {path}: a {type(value).__name__} would need pickle, which saved "
                "models do not use."
            )
        name = self._names.get(type(value), type(value).__name__)
        state: Any = value.__getstate__() or {}
        state = {_in_file(key): field for key, field in state.items() if key != "_sklearn_version"}
        return {"class": name, "state": self._encode_fields(state, path)}


class Decoder:
    """Rebuilds what `Encoder` wrote."""

    def __init__(self, arrays: Mapping[str, Array], classes: Iterable[type]) -> None:
        self._arrays = arrays
        self._classes = _MEMBERS | {cls.__name__: cls for cls in classes}
        self._seen: list[Any] = []

    def decode(self, node: Any) -> Any:
        match node:
            case list():
                return [self.decode(item) for item in node]
            case {"array": path}:
                return self._arrays[path]
            case {"tuple": items}:
                return tuple(self.decode(items))
            case {"dict": fields}:
                return self._decode_fields(fields)
            case {"ragged": joined}:
                return np.split(*self.decode(joined))
            case {"sparse": arguments}:
                matrix = sparse.csc_array(*self.decode(arguments))
                matrix.check_format()
                return matrix
            case {"pairs": pairs}:
                return dict(self.decode(pairs))
            case {"generator": fields}:
                return np.random.Generator(self._bit_generator(fields))
            case {"random_state": fields}:
                legacy = np.random.RandomState(self._bit_generator(fields))
                legacy.set_state(self._decode_fields(fields))
                return legacy
            case {"tensor": numbers, "trainable": trainable}:
                if trainable is None:
                    make = tensorflow().constant
                else:
                    make = partial(tensorflow().Variable, trainable=trainable)
                self._seen.append(make(self.decode(numbers)))
                return self._seen[-1]
            case {"requests": methods}:
                return _metadata_request(methods)
            case {"same_as": index}:
                return self._seen[index]
            case {"function": name}:
                return self._find(name)
            case {"class": name, "state": fields}:
                return self._decode_object(name, fields)
        return node

    def _decode_fields(self, fields: dict[str, Any]) -> dict[str, Any]:
        return {key: self.decode(value) for key, value in fields.items()}

    def _bit_generator(self, fields: dict[str, Any]) -> Any:
        if fields["bit_generator"] not in _BIT_GENERATORS:
            raise ValueError(f"Unknown random generator {fields['bit_generator']!r}.")
        bits = getattr(np.random, fields["bit_generator"])()
        bits.state = self._decode_fields(fields)
        return bits

    def _find(self, name: str) -> Any:
        if name not in self._classes:
            raise ValueError(
                f"The model holds a {name}, which is not part of this release. If it is yours, "
                f"pass it in: load(file, classes=[{name}])."
            )
        return self._classes[name]

    def _decode_object(self, name: str, fields: dict[str, Any]) -> Any:
        instance: Any = object.__new__(self._find(name))
        self._seen.append(instance)
        for key, value in self._decode_fields(fields).items():
            vars(instance)[_FIELDS.get(key, key)] = value
        return instance


def _metadata_request(methods: dict[str, dict[str, Any]]) -> MetadataRequest:
    """Rebuild what scikit-learn's ``set_fit_request`` and the like left on an estimator."""
    request = MetadataRequest(owner="the loaded model")
    for method, aliases in methods.items():
        for argument, alias in aliases.items():
            vars(request)[method].add_request(param=argument, alias=alias)
    return request


def _is_ragged(value: Any) -> bool:
    """Tell whether `value` is a long list of index arrays, such as a searchlight's regions."""
    if not isinstance(value, list) or len(value) < 100:
        return False
    return all(
        isinstance(item, np.ndarray) and item.ndim == 1 and item.dtype.kind == "i" for item in value
    )


def _in_file(attribute: str) -> str:
    """Return the name that files use for an attribute."""
    return next(
        (name for name, registered in _FIELDS.items() if registered == attribute), attribute
    )
