"""Writes results in the formats of other programs."""

from __future__ import annotations

import os
from pathlib import Path
from pkgutil import resolve_name

import xarray as xr

from dpty.api.opening import Location, load
from dpty.errors import InputError
from dpty.formats.scans.cxi_writer import holds_data
from dpty.settings import Settings
from dpty.store.destination import replacing
from dpty.store.schema import SCAN, SCAN_RESULT, TRACE_RESULT

# Each is a function (dataset, path) in dpty.formats.
WRITERS = {
    SCAN: {".cxi": "scans.cxi_writer:write_scan"},
    SCAN_RESULT: {".cxi": "scans.cxi_writer:write_result", ".tif": "images:write_tiff", ".tiff": "images:write_tiff"},
    TRACE_RESULT: {".csv": "pulses:write_csv", ".txt": "pulses:write_columns", ".dat": "pulses:write_columns"},
}


def export(result: Location | xr.Dataset, output: Location, *, overwrite: bool = False) -> None:
    """Write a result, or a scan, in the format that the output's suffix names."""
    dataset, path = load(result, Settings()), Path(os.fspath(output)).expanduser()
    kind = dataset.attrs["kind"]
    writers = WRITERS.get(kind, {})
    if path.suffix.lower() not in writers:
        cure = f"Choose from {', '.join(writers)}." if writers else "Open its store with xarray instead."
        raise InputError(f"A {kind} cannot be exported as {path.suffix or path.name!r}. {cure}")
    if str(path.resolve()) in dataset.encoding["files"]:
        raise InputError(f"The output {output} would replace the input. Choose another name.")
    if kind != SCAN and holds_data(path):
        raise InputError(f"{path} holds data, which a result never replaces. Choose another output.")
    with replacing(path, overwrite) as draft:
        resolve_name(f"dpty.formats.{writers[path.suffix.lower()]}")(dataset, draft)
