"""What readers may ask of a file of named arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Self

import numpy as np

from dpty.errors import InputError
from dpty.formats.provenance import note_file
from dpty.store.sources import Source
from dpty.units import PLANCK_TIMES_C, unit_size


class Container(ABC):
    def __init__(self, path: Path) -> None:
        self.path = path
        note_file(path)

    @property
    @abstractmethod
    def names(self) -> list[str]:
        """Of all arrays, with their groups: entry_1/data_1/data."""

    @abstractmethod
    def value(self, name: str) -> np.ndarray:
        """A whole array."""

    @abstractmethod
    def source(self, name: str) -> Source:
        """An array that stays in the file."""

    def attribute(self, name: str, key: str) -> Any:
        return None

    def has(self, name: str) -> bool:
        return name in self.names

    def first(self, *names: str) -> str | None:
        return next((name for name in names if self.has(name)), None)

    def find(self, *endings: str) -> str | None:
        """The array whose own name, in any group and any case, comes first among `endings`."""
        by_ending = {name.rpartition("/")[2].lower(): name for name in reversed(self.names)}
        return next((by_ending[ending] for ending in endings if ending in by_ending), None)

    def optional(self, name: str | None) -> np.ndarray | None:
        return self.value(name) if name is not None and self.has(name) else None

    def quantity(self, name: str | None, dimension: str = "length", unit: str | None = None) -> np.ndarray | None:
        """In SI. The array's own `units` attribute counts before the format's usual `unit`."""
        values = self.optional(name)
        if name is None or values is None:
            return None
        unit = self.attribute(name, "units") or unit
        try:
            return values.astype(float) * (unit_size(str(unit), dimension) if unit else 1.0)
        except ValueError as error:
            raise InputError(f"Cannot use {name} in {self.path}: {error}.") from None

    def close(self) -> None:  # noqa: B027 (most hold nothing open)
        pass

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def photon_wavelength(energy: np.ndarray | None) -> float | None:
    """In metres, from joules. An energy that no photon source has was written in another unit, and is left unknown."""
    joules = 0.0 if energy is None or not energy.size else float(energy.mean())
    return PLANCK_TIMES_C / joules if 1e-23 < joules < 1e-12 else None
