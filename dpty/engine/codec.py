"""Solver states as .npz files: a JSON tree and plain arrays, so that reading one runs no code of its choosing."""

from __future__ import annotations

import json
from dataclasses import fields, is_dataclass
from enum import Enum
from pkgutil import resolve_name
from typing import IO, Any

import numpy as np


def dump(value: Any, file: IO[bytes]) -> None:
    arrays: list[np.ndarray] = []

    def encode(item: Any) -> Any:
        if isinstance(item, complex) or hasattr(item, "dtype"):
            arrays.append(item.get() if hasattr(item, "get") else np.asarray(item))  # `get` leaves a GPU
            kind = "scalar" if isinstance(item, np.generic) else "complex" if isinstance(item, complex) else "array"
            return {kind: len(arrays) - 1}
        if is_dataclass(item) or hasattr(item, "_fields") or isinstance(item, Enum):
            parts = {name: encode(getattr(item, name)) for name in _names(item)}
            return {"class": [f"{type(item).__module__}:{type(item).__qualname__}", parts]}
        if isinstance(item, tuple | list | dict):
            return {type(item).__name__: [encode(part) for part in (item.items() if isinstance(item, dict) else item)]}
        return item

    tree = np.frombuffer(json.dumps(encode(value)).encode(), np.uint8)
    np.savez(file, *arrays, tree=tree, allow_pickle=False)


def load(file: IO[bytes]) -> Any:
    def decode(item: Any) -> Any:
        if not isinstance(item, dict):
            return item
        ((kind, content),) = item.items()
        if kind == "class":
            return _state_class(content[0])(**{name: decode(part) for name, part in content[1].items()})
        if kind in ("tuple", "list", "dict"):
            return {"tuple": tuple, "list": list, "dict": dict}[kind](map(decode, content))
        array = arrays[f"arr_{content}"]
        return array if kind == "array" else array[()] if kind == "scalar" else complex(array)

    with np.load(file, allow_pickle=False) as arrays:
        return decode(json.loads(arrays["tree"].tobytes()))


def _names(record: Any) -> list[str]:
    if isinstance(record, Enum):
        return ["value"]
    return [field.name for field in fields(record)] if is_dataclass(record) else list(record._fields)


def _state_class(name: str) -> Any:
    """Only the plain records of the solvers may be built."""
    packages = ("dpty.engine.solver:", "dpty.maths.", "dpty.ptycho.", "dpty.frog.", "dpty.matrix.")
    kind = resolve_name(name) if name.startswith(packages) and "." not in name.partition(":")[2] else None
    plain = isinstance(kind, type) and (is_dataclass(kind) or issubclass(kind, tuple | Enum))
    if not plain or not kind.__module__.startswith("dpty."):
        raise ValueError(f"{name} is not a solver's state")
    return kind
