"""HDF5 files."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from dpty.errors import InputError
from dpty.formats.container import Container
from dpty.formats.provenance import note_file
from dpty.store.sources import Source, read_runs


def is_hdf5(head: bytes) -> bool:
    return any(head[start:].startswith(b"\x89HDF\r\n\x1a\n") for start in (0, 512, 1024, 2048))


def _open(path: Path) -> Any:
    import h5py
    import hdf5plugin  # noqa: F401 (registers the detectors' compression filters in this process)

    # The cache holds chunks that span many frames, so that they are not unpacked once for each.
    return h5py.File(path, "r", rdcc_nbytes=2**26, rdcc_nslots=10007)


@dataclass(frozen=True, eq=False)
class Hdf5Source(Source):
    path: Path
    name: str

    def read(self, indices: np.ndarray, axes: range) -> np.ndarray:
        with _open(self.path) as file:
            return read_runs(file[self.name], indices, axes)

    def __str__(self) -> str:
        return f"{self.name} in {self.path}"


class Hdf5File(Container):
    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self.file = _open(path)

    @cached_property
    def names(self) -> list[str]:
        found: list[str] = []
        self.file.visit_links(found.append)
        return [name for name in found if self.has(name)]

    def has(self, name: str) -> bool:
        return getattr(self.file.get(name), "shape", None) is not None

    def value(self, name: str) -> np.ndarray:
        self._check_parts(self.file[name])
        return np.asarray(self.file[name][()])

    def source(self, name: str) -> Source:
        dataset = self.file[name]
        self._check_parts(dataset)
        return Hdf5Source(dataset.shape, dataset.dtype, self.path, name)

    def attribute(self, name: str, key: str) -> Any:
        value = self.file[name].attrs.get(key)
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.item()
        return value.decode(errors="replace") if isinstance(value, bytes) else value

    def check_link(self, name: str) -> None:
        """Refuse a link to a file that is not there."""
        link = self.file.get(name, getlink=True) if self.file.get(name.rpartition("/")[0] or "/") else None
        if hasattr(link, "filename") and self.file.get(name) is None:
            raise self._lost(name, link.filename)  # type: ignore[union-attr]

    def close(self) -> None:
        self.file.close()

    def _check_parts(self, dataset: Any) -> None:
        """HDF5 reads the missing parts of a dataset as zeros, without a word."""
        folder = Path(dataset.file.filename).parent
        note_file(dataset.file.filename)
        for part in (
            sorted({part.file_name for part in dataset.virtual_sources()} - {"."}) if dataset.is_virtual else ()
        ):
            found = next((folder / place for place in (part, Path(part).name) if (folder / place).exists()), None)
            if found is None:
                raise self._lost(dataset.name, part)
            note_file(found)

    def _lost(self, name: str, other: str) -> InputError:
        return InputError(
            f"{name} in {self.path} points to {other}, which is missing or damaged. Copy it beside this file."
        )
