"""Writes a dataset as NetCDF, which has no complex numbers and only flat attributes."""

from __future__ import annotations

import json
from pathlib import Path

import dask
import h5py
import numpy as np
import xarray as xr

MARK = {"software": "dpty"}  # the attribute by which a later export knows that it may replace the file
CLASSIC_SIGNATURE = b"CDF"  # of NetCDF 3, which is no HDF5


def holds_data(path: Path) -> bool:
    """Tell whether a file is NetCDF that dpty has not exported, so that it may hold measurements."""
    if not path.is_file():
        return False
    if not h5py.is_hdf5(path):
        with path.open("rb") as file:
            return file.read(len(CLASSIC_SIGNATURE)) == CLASSIC_SIGNATURE
    try:
        with h5py.File(path) as file:
            return any(str(file.attrs.get(name)) != value for name, value in MARK.items())
    except OSError:  # it is damaged, or another program is writing it
        return True


def write_netcdf(dataset: xr.Dataset, path: Path) -> None:
    """Write each complex variable as NAME_real and NAME_imag, and each attribute that is no number or text as JSON."""
    plain = dataset.copy()
    for name, variable in dataset.data_vars.items():
        if variable.dtype.kind == "c":
            plain = plain.drop_vars([name]).assign({f"{name}_real": variable.real, f"{name}_imag": variable.imag})
    # Older versions of xarray cannot write NumPy's type for texts, in which Zarr returns them.
    plain = plain.assign(
        {name: part.astype(object) for name, part in plain.variables.items() if part.dtype.kind == "T"}
    )
    plain.attrs = {name: _flat(value) for name, value in dataset.attrs.items()} | MARK
    for part in plain.variables.values():
        part.attrs = {name: _flat(value) for name, value in part.attrs.items()}
    with dask.config.set(scheduler="synchronous"):
        plain.to_netcdf(path, engine="h5netcdf")


def _flat(value: object) -> object:
    if isinstance(value, str | int | float | np.number) and not isinstance(value, bool):
        return value
    return json.dumps(value, default=lambda array: array.tolist())
