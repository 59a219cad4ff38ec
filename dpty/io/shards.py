"""Reads frames straight from the shard files that dpty writes.

A tile's frames are many short runs, and Zarr's own reader costs more for each run than decompressing it does.

A shard of Zarr v3 holds its compressed chunks, and then an index: the offset and the length of each chunk as two
64-bit integers, and a checksum of those.
"""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numcodecs import CRC32C, Blosc

if TYPE_CHECKING:
    import zarr

_INDEX_ENTRY_BYTES = 16
_CHECKSUM_BYTES = 4
_ABSENT = 2**64 - 1  # the offset of a chunk that was never written
_LITTLE_ENDIAN_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}


def read_from_shards(folder: Path, array: zarr.Array, indices: np.ndarray) -> np.ndarray | None:
    """Return the entries at increasing `indices` along the first axis of the Zarr `array` that lies in `folder`.

    Return None if the array is laid out in another way than dpty's, or lacks a chunk. Zarr must then read it.
    """
    if array.shards is None or not _has_own_layout(array):
        return None
    entries_per_chunk = array.chunks[0]
    chunks_per_shard = array.shards[0] // entries_per_chunk
    shard_of_entry = indices // array.shards[0]
    chunk_of_entry = indices // entries_per_chunk
    entries = np.empty((len(indices), *array.shape[1:]), array.dtype)
    chunk_buffer = np.empty(array.chunks, array.dtype)

    for shard in np.unique(shard_of_entry).tolist():
        other_axes = ["0"] * (array.ndim - 1)
        path = folder.joinpath("c", str(shard), *other_axes)
        if not path.is_file():
            return None
        with path.open("rb") as file:
            index = _read_index(file, chunks_per_shard)
            chunks = np.unique(chunk_of_entry[shard_of_entry == shard])
            starts, stops = np.searchsorted(chunk_of_entry, [chunks, chunks + 1]).tolist()
            for chunk, start, stop in zip(chunks.tolist(), starts, stops, strict=True):
                offset, length = index[chunk % chunks_per_shard]
                if offset == _ABSENT:
                    return None
                file.seek(offset)
                compressed = file.read(length)
                if stop - start == entries_per_chunk:
                    Blosc().decode(compressed, entries[start:stop])
                else:
                    Blosc().decode(compressed, chunk_buffer)
                    entries[start:stop] = chunk_buffer[indices[start:stop] % entries_per_chunk]
    return entries


def _read_index(file: IO[bytes], chunk_count: int) -> list[list[int]]:
    """Return [offset, length] in bytes for each chunk of a shard, after checking the index's checksum."""
    file.seek(-(_INDEX_ENTRY_BYTES * chunk_count + _CHECKSUM_BYTES), os.SEEK_END)
    index = CRC32C(location="end").decode(file.read())
    return np.frombuffer(index, "<u8").reshape(-1, 2).tolist()


def _has_own_layout(array: Any) -> bool:
    """Tell whether a sharded array is split only along its first axis, and encoded as `write_store` does it."""
    whole_entries = array.shards[1:] == array.chunks[1:] == array.shape[1:]
    if not whole_entries or len(array.metadata.codecs) > 1:
        return False
    sharding = array.metadata.codecs[0].to_dict()["configuration"]
    return (
        [codec["name"] for codec in sharding["codecs"]] == ["bytes", "blosc"]
        and sharding["codecs"][0] == _LITTLE_ENDIAN_BYTES
        and list(sharding["index_codecs"]) == [_LITTLE_ENDIAN_BYTES, {"name": "crc32c"}]
        and sharding["index_location"] == "end"
        and np.little_endian
    )
