"""Settings of the whole process that shorten a command. A library must leave these to its caller."""

from __future__ import annotations

import atexit
import gc
import os

# Imports and compiling make nearly this many objects that all stay, and Python would search them for cycles many times.
OBJECTS_BEFORE_FIRST_COLLECTION = 1_000_000
# A cycle may hold large arrays, so a long run must collect more often than that.
OBJECTS_BETWEEN_COLLECTIONS = 100_000


def tune_process() -> None:
    """Keep the garbage collector and OpenBLAS from slowing the start and the end of a command."""
    gc.set_threshold(OBJECTS_BEFORE_FIRST_COLLECTION)
    if _collect_more_often not in gc.callbacks:
        gc.callbacks.append(_collect_more_often)
    # Python's last collection, at exit, would take longer than all the epochs of a small run.
    atexit.register(gc.freeze)
    # dpty has threads of its own. Those that OpenBLAS starts at its import would only spin.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def _collect_more_often(_phase: str, _details: dict[str, int]) -> None:
    gc.set_threshold(OBJECTS_BETWEEN_COLLECTIONS)
