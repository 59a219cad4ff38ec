"""FROG traces: each layout finds a matrix and what it can of the axes, and the options supply the rest."""

from __future__ import annotations

import xarray as xr

from dpty.formats.container import Container
from dpty.formats.text import TextFile
from dpty.formats.traces.assembly import assemble
from dpty.formats.traces.layouts import five_numbers, named_arrays, table
from dpty.settings import Settings


def read(file: Container, settings: Settings) -> xr.Dataset | None:
    found = five_numbers(file) or table(file) if isinstance(file, TextFile) else named_arrays(file, settings)
    return None if found is None else assemble(found, settings)
