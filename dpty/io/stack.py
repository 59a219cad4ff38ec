"""A lazy stack of entries: the frames of a scan, the shots of a FROG series, or the rows of a matrix.

Users see a stack as a Dask array in their dataset. The solvers' partitions do not go through that array: `stack_of`
finds the stack behind it, so that each partition reads its own entries from the source and no others.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import dask.array
import numpy as np

from dpty.errors import InputError
from dpty.io.sources import DaskSource, MemorySource, Source

if TYPE_CHECKING:
    import xarray as xr

# Entries are read in blocks of this size: enough to hide the cost of opening a file, and little beside the solver's
# own memory when every thread holds one.
BLOCK_BYTES = 2**25
# A run reads parts of a scan several times before its first epoch. Up to this size, those parts add up to more than
# the whole.
SMALL_BYTES = 2**26

Step = Callable[[np.ndarray], np.ndarray]  # takes a batch of entries, and returns as many

_STACK_BY_DASK_NAME: WeakValueDictionary[str, Stack] = WeakValueDictionary()


@dataclass(frozen=True, eq=False)
class Stack:
    """A source seen as (entry, ...), with steps such as cropping that are applied to whatever is read."""

    source: Source
    axes: range  # the source's axes that count the entries
    shape: tuple[int, ...]  # after the steps
    dtype: np.dtype  # after the steps
    steps: tuple[Step, ...] = ()

    @classmethod
    def of(cls, source: Source, entry_ndim: int, last: bool = False) -> Stack:
        """Return a stack of entries with `entry_ndim` axes. The source's other axes come first, or else `last`."""
        ndim = len(source.shape)
        axes = range(entry_ndim, ndim) if last else range(ndim - entry_ndim)
        entry_shape = [size for axis, size in enumerate(source.shape) if axis not in axes]
        count = math.prod(source.shape[axes.start : axes.stop])
        return cls(source, axes, (count, *entry_shape), source.dtype.newbyteorder("="))

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def entry_bytes(self) -> int:
        return math.prod(self.shape[1:]) * self.dtype.itemsize

    def then(self, step: Step) -> Stack:
        """Return this stack with one more step. The step must be picklable, since it runs on the workers."""
        example = step(np.zeros((1, *self.shape[1:]), self.dtype))
        return replace(self, steps=(*self.steps, step), shape=(self.shape[0], *example.shape[1:]), dtype=example.dtype)

    def read(self, indices: np.ndarray) -> np.ndarray:
        """Return the entries at increasing `indices`, after all steps."""
        # A crop may keep little of a large frame, so the size of a block is reckoned before the steps.
        raw_entry_bytes = math.prod(self.source.shape) // max(1, self.shape[0]) * self.source.dtype.itemsize
        block_length = _entries_per_block(raw_entry_bytes)
        if not self.steps or len(indices) <= block_length:
            return self._read_block(indices)
        entries = np.empty((len(indices), *self.shape[1:]), self.dtype)
        for start in range(0, len(indices), block_length):
            block = slice(start, start + block_length)
            entries[block] = self._read_block(indices[block])
        return entries

    def deferred(self, indices: np.ndarray) -> Callable[[], np.ndarray]:
        """Return a function that reads these entries when it is called, in this process or in another."""
        return _DeferredRead(self, indices)

    def spread(self, count: int) -> np.ndarray:
        """Return the indices of at most `count` entries, evenly spaced from the first to the last."""
        return np.unique(np.linspace(0, self.shape[0] - 1, count).astype(int))

    def blocks(self) -> list[np.ndarray]:
        """Return the indices of all entries, in runs of about BLOCK_BYTES at most."""
        count = min(self.shape[0], 1 + self.shape[0] * self.entry_bytes // BLOCK_BYTES)
        return np.array_split(np.arange(self.shape[0]), count)

    def mean(self) -> np.ndarray:
        """Return the mean of all entries, in bounded memory."""
        total = np.zeros(self.shape[1:])
        for block in self.blocks():
            total += self.read(block).sum(axis=0, dtype=float)
        return total / self.shape[0]

    def as_dask(self) -> dask.array.Array:
        """Return the stack as a Dask array, from which `stack_of` can get it back."""
        name = f"frames-{uuid.uuid4().hex}"
        _STACK_BY_DASK_NAME[name] = self
        chunks = (_entries_per_block(self.entry_bytes), *self.shape[1:])
        meta = np.empty((0,) * self.ndim, self.dtype)
        return dask.array.from_array(self, chunks, name=name, asarray=False, fancy=False, meta=meta)

    def __getitem__(self, key: tuple[Any, ...]) -> np.ndarray:
        """Index the stack as Dask does: by one integer or slice for each axis."""
        wanted = np.arange(self.shape[0])[key[0]]
        increasing, order = np.unique(wanted, return_inverse=True)
        entries = self.read(increasing)
        if not np.array_equal(increasing, wanted):
            entries = entries[order]
        if wanted.ndim == 0:  # an integer drops the first axis
            return entries[key[1:]]
        return entries[(slice(None), *key[1:])]

    def _read_block(self, indices: np.ndarray) -> np.ndarray:
        entries = self._read_source(indices)
        if not self.steps:
            return entries
        for step in self.steps:
            entries = step(entries)
        return np.ascontiguousarray(entries)

    def _read_source(self, indices: np.ndarray) -> np.ndarray:
        try:
            return self.source.read(indices, self.axes)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # each codec has exceptions of its own
            cause = str(error)
        # Raised outside the handler: a context that cannot be pickled would lose this error's type on its way from a
        # worker.
        raise InputError(
            f"Cannot read {self.source}: {cause}. It is damaged, or not visible from this machine. "
            "Copy it again, to a place that every worker can read."
        )


def source_of(array: Any) -> Source:
    """Return any array-like as a source, without reading it: NumPy, Dask, xarray, Zarr, HDF5 or nested lists."""
    if isinstance(array, Source):
        return array
    if hasattr(array, "dims"):
        array = array.data
    if isinstance(array, dask.array.Array):
        return DaskSource(array.shape, array.dtype, array)
    if not isinstance(getattr(array, "dtype", None), np.dtype):
        array = np.asarray(array)
    return MemorySource(tuple(array.shape), array.dtype, array)


def is_stack(variable: xr.Variable | xr.DataArray) -> bool:
    """Tell whether an xarray variable is a stack as `Stack.as_dask` gave it."""
    return variable.chunks is not None and variable.data.name in _STACK_BY_DASK_NAME


def stack_of(variable: xr.Variable | xr.DataArray) -> Stack:
    """Return the stack behind an xarray variable. One that was changed since it was opened is read through Dask."""
    known = _STACK_BY_DASK_NAME.get(getattr(variable.data, "name", ""))
    return known or Stack.of(source_of(variable), variable.ndim - 1)


def read_if_small(variable: xr.DataArray) -> xr.DataArray:
    """Return a lazy stack with its entries in memory if they are few, and otherwise as it is."""
    if not is_stack(variable):
        return variable
    stack = stack_of(variable)
    raw_bytes = math.prod(stack.source.shape) * stack.source.dtype.itemsize
    if isinstance(stack.source, MemorySource) or max(raw_bytes, variable.nbytes) > SMALL_BYTES:
        return variable
    entries = stack.read(np.arange(stack.shape[0]))
    return variable.copy(deep=False, data=Stack.of(source_of(entries), stack.ndim - 1).as_dask())


def _entries_per_block(entry_bytes: int) -> int:
    return max(1, BLOCK_BYTES // max(1, entry_bytes))


@dataclass(frozen=True, eq=False)
class _DeferredRead:
    stack: Stack
    indices: np.ndarray

    def __call__(self) -> np.ndarray:
        return self.stack.read(self.indices)

    def __reduce__(self) -> tuple[type[_DeferredRead], tuple[Stack, np.ndarray]]:
        """Pickle the way to the entries if another process can follow it, and otherwise the entries themselves."""
        if not self.stack.source.portable:
            in_memory = Stack.of(source_of(self()), self.stack.ndim - 1)
            return _DeferredRead, (in_memory, np.arange(len(self.indices)))
        source, indices = self.stack.source.narrowed(self.indices)
        count = math.prod(source.shape[axis] for axis in self.stack.axes)
        narrow = replace(self.stack, source=source, shape=(count, *self.stack.shape[1:]))
        return _DeferredRead, (narrow, indices)
