"""Whether files have changed, and whether they are still changing. It polls, so any file system will do."""

from __future__ import annotations

import hashlib
import json
import os
import time
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

from dpty.engine import interrupts

SKEW = 60  # seconds by which a file server's clock, or a client's cache, may lag


class Stamp(NamedTuple):
    mark: str  # of names, sizes and times
    changed: float  # by the file server's clock


def hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:32]


def stamp(path: Path) -> Stamp:
    """Of a file, or of all that a folder holds. Unlike mtime, ctime cannot be set back by a copy."""
    marks, changed = [], 0.0
    for file in _files(path):
        with suppress(OSError):
            found = _fresh_stat(file)
            marks.append((str(file), found.st_size, found.st_mtime_ns, found.st_ctime_ns))
            changed = max(changed, found.st_ctime, found.st_mtime if os.name == "nt" else 0)
    return Stamp(hashed(marks), changed)


def marks_of(paths: Iterable[str]) -> dict[str, str]:
    return {path: stamp(Path(path)).mark for path in paths}


def contents(paths: Iterable[str]) -> str:
    """A hash of every byte, wherever the files lie."""
    digests = []
    for path in map(Path, paths):
        for file in _files(path):
            # Of a folder's hidden files, only those of Zarr 2 are data.
            if file == path or not file.name.startswith(".") or file.name.startswith(".z"):
                digests.append((str(file.relative_to(path)), _digest(file)))
    return hashed(digests)


class Settling:
    """A file has settled if it stayed the same under our eyes, or if it is old by any clock."""

    def __init__(self, seconds: float) -> None:
        self.seconds = seconds
        self.due: dict[Path, tuple[str, float]] = {}  # the mark, and when it will have settled
        self.growing: set[Path] = set()

    def mark(self, path: Path) -> str | None:
        """None until it has settled."""
        found, now = stamp(path), time.monotonic()
        if path not in self.due:
            old = time.time() - found.changed > self.seconds + SKEW
            self.due[path] = found.mark, now if old else now + self.seconds
        elif self.due[path][0] != found.mark:
            self.due[path] = found.mark, now + self.seconds
            self.growing.add(path)
        if now < self.due[path][1]:
            return None
        self.growing.discard(path)
        return found.mark

    def patience(self) -> float:
        """Seconds until the files that are new, but have not been seen to grow, can be judged."""
        times = [due for path, (_, due) in self.due.items() if path not in self.growing]
        return max(times, default=0) - time.monotonic()

    def forget_missing(self) -> None:
        self.due = {path: due for path, due in self.due.items() if os.path.lexists(path)}
        self.growing &= self.due.keys()


def _files(path: Path) -> list[Path]:
    if not os.path.isdir(path):  # noqa: PTH112 (Path.is_dir raises where it may not look)
        return [path]
    found = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
    return sorted(filter(os.path.isfile, found))


def _fresh_stat(file: Path) -> os.stat_result:
    """NFS answers from a cache, unless the file is opened."""
    found = file.stat()
    if time.time() - found.st_ctime < 2 * SKEW and file.is_file():
        with suppress(OSError), file.open("rb", buffering=0) as opened:
            return os.fstat(opened.fileno())
    return found


def _digest(file: Path) -> str:
    """A file that cannot be read counts as empty. If it is needed, the run will name the cause."""
    digest = hashlib.sha256()
    with suppress(OSError), file.open("rb") as opened:
        while block := opened.read(2**22):
            digest.update(block)
            if interrupts.requested.is_set():
                raise KeyboardInterrupt
    return digest.hexdigest()
