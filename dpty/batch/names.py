"""What can be told from the names of files."""

from __future__ import annotations

import os
import re
from fnmatch import fnmatchcase
from pathlib import Path

from dpty.batch.stamps import hashed

LONGEST = 180  # bytes of a result's name, which leaves room for suffixes
_ROLE = re.compile(r"[_-](master|data|meta|dp|para|positions?)(_\d+)?$", re.I)
_SYNTAX = re.compile(r"[\x00-\x1f\x7f\\\ud800-\udfff]|::")  # to Zarr or fsspec, or no text at all


def stem_of(entry: Path) -> str:
    """A dot in a folder's name, as in run_0.5um, starts no suffix."""
    return entry.name if entry.suffix.lower() != ".zarr" and os.path.isdir(entry) else entry.stem  # noqa: PTH112


def result_names(entry: Path) -> list[str]:
    """In order of choice: the stem, the whole name, and one that is the entry's alone."""
    tidy = (_SYNTAX.sub("_", name) for name in (stem_of(entry), entry.name))
    stem, whole = (name.encode()[:LONGEST].decode(errors="ignore") for name in tidy)
    return [stem, whole, f"{stem}-{hashed(str(entry))[:8]}"]


def matches(entry: Path, *patterns: str) -> bool:
    return any(pattern in (entry.name, entry.stem) or fnmatchcase(entry.name, pattern) for pattern in patterns)


def natural(name: str) -> tuple[list[str | int], str]:
    """Sorts scan_2 before scan_10."""
    return [int(part) if place % 2 else part for place, part in enumerate(re.split(r"(\d+)", name.lower()))], name


def family(entry: Path) -> str:
    """What the files of one scan have in common: `scan` for scan_master.h5 and scan_data_000001.h5."""
    return _ROLE.sub("", entry.stem)
