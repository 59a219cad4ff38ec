"""Ways to hold a partition's data and state between tasks: in memory, on disk, or not at all."""

from __future__ import annotations

import pickle
import tempfile
import weakref
from collections.abc import Callable
from dataclasses import fields, is_dataclass
from pathlib import Path
from typing import Any

from dpty.errors import RunError


class Kept:
    """In memory, with a size by which Dask can place and spill it."""

    def __init__(self, value: Any) -> None:
        self.box = [value]

    def get(self) -> Any:
        if not self.box:
            raise RunError("The run has moved on from this epoch. Ask for an epoch's result before taking the next.")
        return self.box[0]

    def release(self) -> None:
        self.box = []

    def __sizeof__(self) -> int:
        return _bytes_in(self.box)


class Shelved(Kept):
    """In a private scratch file, which only this process writes and reads, and which goes when this does."""

    def __init__(self, value: Any, folder: str) -> None:
        try:
            with tempfile.NamedTemporaryFile(dir=folder, delete=False) as file:
                self.remove = weakref.finalize(self, Path(file.name).unlink, missing_ok=True)
                pickle.dump(value, file, protocol=5)
        except OSError as error:
            raise RunError(f"Cannot write to {folder}: {error}. Free some space, or raise --memory-limit.") from error
        super().__init__(Path(file.name))

    def get(self) -> Any:
        with super().get().open("rb") as file:
            return pickle.load(file)

    def release(self) -> None:
        super().release()
        self.remove()


class Streamed(Kept):
    """Read anew from its source for every task that needs more than its outline."""

    def __init__(self, load: Callable[[], Any], outline: Any) -> None:
        super().__init__(outline)
        self.load = load

    def get(self) -> Any:
        return self.load()


def outline_of(data: Kept) -> Any:
    return data.box[0] if data.box[0] is not None else data.get()


def hold(value: Any, shelf: str | None) -> Kept:
    return Kept(value) if shelf is None else Shelved(value, shelf)


def _bytes_in(value: Any) -> int:
    if hasattr(value, "nbytes"):
        return int(value.nbytes)
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, dict):
        value = list(value.values())
    return sum(map(_bytes_in, value)) if isinstance(value, list | tuple) else 16
