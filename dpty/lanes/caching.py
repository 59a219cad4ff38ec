"""Keeps compiled code on disk, so that a function is compiled once for each installation."""

from __future__ import annotations

import hashlib
import logging
import pickle
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.serialize import dumps

from dpty.lanes.linking import LoopCompiler

log = logging.getLogger("dpty")


def cached(function: Callable[..., Any], **options: Any) -> Any:
    """Return `function` compiled by Numba with these `options`, and cached as far as the disk allows.

    Numba's own cache raises an error if no folder can be written, if the disk is full or if an entry is damaged,
    although all that is lost is time. It tries NUMBA_CACHE_DIR, the package's folder and the user's cache.
    """
    compiled = numba.njit(pipeline_class=LoopCompiler, **options)(function)
    try:
        compiled._cache = _OptionalCache(function, options.get("_nrt", True))  # as cache=True would set it
    except (RuntimeError, OSError):
        log.info("No folder can keep compiled code, so every run compiles. Set NUMBA_CACHE_DIR.")
    return compiled


class _OptionalCache(FunctionCache):
    """Numba's cache of one function, for which an entry that cannot be read or written is just not there."""

    def __init__(self, function: Callable[..., Any], needs_runtime: bool) -> None:
        super().__init__(function)
        self.needs_runtime = needs_runtime  # Numba's, which counts the references to arrays
        version = (numba.__version__, self._impl.locator.get_source_stamp())
        self._cache_file: Any = _CheckedEntries(self._cache_file, version)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            if self.needs_runtime:
                return super().load_overload(signature, context)
            # That also imports all that Numba can compile, which takes longer than a small reconstruction.
            return self._load_overload(signature, context)
        except Exception as error:  # a damaged file can raise nearly anything
            log.info("The compiled code in %s cannot be read (%s), so it is compiled again.", self.cache_path, error)
            with suppress(OSError):
                self.flush()  # A damaged index would also refuse the new entry.
            return None

    def save_overload(self, signature: Any, code: Any) -> None:
        try:
            super().save_overload(signature, code)
        except Exception as error:  # saving reads the index too
            log.info("Compiled code cannot be kept in %s (%s). Set NUMBA_CACHE_DIR.", self.cache_path, error)


class _CheckedEntries:
    """Numba's cache files, with a checksum and a label on each entry.

    Damaged machine code would crash the process. And Numba enters a file in its index before it writes that file, so
    after a failed write the index names whatever was there before: code of another version or for another processor.
    """

    def __init__(self, files: Any, version: object) -> None:
        self.files = files
        self.version = version

    def save(self, key: object, code: object) -> None:
        content = dumps(code)
        self.files.save(key, ((self.version, key), hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> Any:
        entry = self.files.load(key)
        if entry is None:
            return None
        label, checksum, content = entry
        if label != (self.version, key) or checksum != hashlib.sha256(content).digest():
            return None
        return pickle.loads(content)

    def flush(self) -> None:
        self.files.flush()


def source_digest(*folders: Path) -> int:
    """Return a 48-bit hash of the Python files of this package and of the other `folders`.

    Numba's cache notices changes to a function's own file and to the values in its closure, but not to the functions
    that it calls. So define a cached loop inside another function, and have it use this number, for example by
    returning it. Any change to the code that it calls then compiles it anew.
    """
    digest = hashlib.sha256()
    for folder in (*folders, Path(__file__).parent):
        for path in sorted(folder.glob("*.py")):
            digest.update(path.read_bytes())
    return int.from_bytes(digest.digest()[:6])
