"""A reader for each file format. Formats are told apart by content, never by name."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import xarray as xr

from dpty.errors import InputError
from dpty.formats import cxi, loose, matrices, traces
from dpty.formats.containers import Container, open_container
from dpty.settings import Settings

# Each returns None for a file that is not its own. The most particular come first.
READERS: dict[str, Callable[[Container, Settings], xr.Dataset | None]] = {
    "CXI": cxi.read,
    "matrix problem": matrices.read,
    "trace": traces.read,
    "arrays": loose.read,
}


def read_file(path: Path, settings: Settings) -> xr.Dataset:
    with open_container(path) as container:
        for name, read in READERS.items():
            if (dataset := read(container, settings)) is not None:
                return dataset.assign_attrs(source_format=dataset.attrs.get("source_format", name))
        held = ", ".join(container.names[:8]) or "no arrays"
    raise InputError(
        f"{path} is in no layout that dpty knows; it holds {held}. "
        "Load the arrays yourself, and pass them to dpty.scan_from_arrays."
    )
