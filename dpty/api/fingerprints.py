"""Short hashes by which a resumed run recognises the data and the starting arrays of the earlier one."""

from __future__ import annotations

import hashlib
import os
from typing import Any

import numpy as np
import xarray as xr

from dpty.errors import InputError
from dpty.io.files.containers import array_from, file_and_names
from dpty.io.locations import is_store, resolved
from dpty.io.stack import stack_of
from dpty.io.zarr_io import read_store
from dpty.kinds import KIND_NAMED, SCHEMAS
from dpty.settings import Settings
from dpty.settings.base import WORD_VALUES

# Of anything larger, only this much is hashed. It takes milliseconds, and hashing all of a scan could take an hour.
SAMPLED_BYTES = 2**24
DIGITS = 32


def data_fingerprint(dataset: xr.Dataset) -> str:
    """Return a hash of a dataset's numbers. Of the bulk array it covers the shape, and entries from all over it.

    Stored results hold this hash, so its definition must never change.
    """
    digest = hashlib.sha256()
    bulk = SCHEMAS[dataset.attrs["kind"]].bulk
    for name in sorted(map(str, dataset.variables)):
        variable = dataset[name].variable
        if variable.dtype.kind in "OUT" or name.startswith("true_"):
            continue
        values = _spread_entries(variable) if name == bulk else variable.values
        digest.update(f"{name}{variable.shape}".encode())
        digest.update(np.ravel(values).view(np.uint8).data)  # the bytes, without a copy
    return digest.hexdigest()[:DIGITS]


def _spread_entries(variable: xr.Variable) -> np.ndarray:
    stack = stack_of(variable)
    count = min(stack.shape[0], max(2, SAMPLED_BYTES // stack.entry_bytes))
    return stack.read(np.unique(np.linspace(0, stack.shape[0] - 1, count).astype(int)))


def data_attributes(dataset: xr.Dataset) -> dict[str, object]:
    """Return what gives a dataset's numbers their meaning, such as the propagation. The fingerprint misses these."""
    names = SCHEMAS[dataset.attrs["kind"]].defining_attributes
    return {name: np.asarray(dataset.attrs.get(name)).tolist() for name in names}  # as JSON gives them back


def start_fingerprints(settings: Settings, kind: str) -> dict[str, str]:
    """Return a hash for each of the solver's settings that holds or names an array or an earlier result."""
    fingerprints = {}
    for group in KIND_NAMED[kind].solving_options():
        for name, value in settings.given(group).items():
            is_word = isinstance(value, str) and value in WORD_VALUES.get(name, ())
            if group.model_fields[name].annotation is Any and not is_word:
                fingerprints[name] = _fingerprint(name, value)
    return {name: fingerprint for name, fingerprint in fingerprints.items() if fingerprint}


def _fingerprint(name: str, given: object) -> str:
    """Hash the contents, so that an array or a result is the same in memory as in a file. "" if there are none."""
    if isinstance(given, str | os.PathLike):
        given = _contents(name, given)
    if isinstance(given, xr.Dataset):
        # A result's probe and residuals identify it, while its object may exceed memory.
        arrays = [given[key].values for key in sorted(map(str, given.data_vars)) if given[key].nbytes <= SAMPLED_BYTES]
    else:
        try:
            arrays = [np.asarray(given)]
        except ValueError:  # rows of unequal length, which the solver will refuse in its own words
            return ""
    numeric = [array for array in arrays if array.dtype.kind in "buifc"]
    digest = hashlib.sha256()
    for array in numeric:
        digest.update(str(array.shape).encode() + array.tobytes())
    return digest.hexdigest()[:DIGITS] if numeric else ""


def _contents(name: str, location: str | os.PathLike[str]) -> xr.Dataset | np.ndarray | None:
    if is_store(resolved(location)):
        return read_store(resolved(location))
    path, _ = file_and_names(location)
    if not path.is_file():
        return None
    try:
        return array_from(location, (name,), name)
    except InputError:  # a format that only the solver knows, such as a table of a pulse
        with path.open("rb") as file:
            return np.frombuffer(file.read(SAMPLED_BYTES), np.uint8)
