"""Matrix problems."""

import xarray as xr

from dpty.formats.container import Container
from dpty.settings import Settings


def read(file: Container, settings: Settings) -> xr.Dataset | None:
    return None
