"""What there is to say about a dataset, as plain values in SI units."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from dpty.api.scan_geometry import pixel_positions
from dpty.errors import InputError
from dpty.ptycho.checks import check_positions, scan_step
from dpty.store import scans
from dpty.store.schema import SCAN, SCAN_RESULT, kind_of
from dpty.units import with_prefix

Facts = dict[str, Any]
_UNIT_SUFFIXES = ("m", "s", "Hz")


def facts(dataset: xr.Dataset) -> Facts:
    """A name that ends in a unit holds a quantity, or one for each axis."""
    kind, attrs = kind_of(dataset), dataset.attrs
    found = {"kind": kind, "format_version": attrs.get("format_version"), **_BY_KIND[kind](dataset)}
    if "residual" in dataset:
        found |= {"method": attrs.get("settings", {}).get("method"), "epochs": dataset.sizes["epoch"]}
        found["residual"] = float(dataset.residual[-1])
    found |= {name: attrs.get(name) for name in ("converged", "seconds", "source_format", "source", "dpty_version")}
    return {
        name: value
        for name, value in (found | {"warnings": attrs.get("warnings") or None}).items()
        if value is not None
    }


def readable(found: Facts) -> list[tuple[str, str]]:
    """Labels and values for people."""
    rows = []
    for name, value in found.items():
        label, _, unit = name.rpartition("_")
        label, unit = (label, unit) if unit in _UNIT_SUFFIXES else (name, "")
        values = value if isinstance(value, list) else [value]
        joint = "\n" if all(isinstance(item, str) for item in values) else " x "
        rows.append((label.replace("_", " "), joint.join(_text(item, unit) for item in values)))
    return rows


def _text(value: Any, unit: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if unit:
        return with_prefix(value, unit)
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def _scan(scan: xr.Dataset) -> Facts:
    pixel, shape = scans.object_pixel(scan), scan.intensity.shape[1:]
    found = {
        "frames": scan.sizes["frame"],
        "frame_shape": list(shape),
        "dtype": str(scan.intensity.dtype),
        "masked_pixels": int((scan.mask == 0).sum()) if "mask" in scan else 0,
        "propagation": scan.attrs.get("propagation"),
        **{f"{name}_m": scan[name].values.tolist() for name in scans.LENGTHS if name in scan},
        **({"calibration": "none: lengths are in pixels"} if pixel is None else {"pixel_size_m": pixel.tolist()}),
    }
    try:
        position = pixel_positions(scan)
        check_positions(position, shape)
    except InputError as error:
        return found | {"problem": str(error)}
    extent = np.round(np.ptp(position, axis=0)).astype(int) + shape
    return found | {"step_in_pixels": scan_step(position), "object_shape": extent.tolist()}


def _scan_result(result: xr.Dataset) -> Facts:
    calibrated = result.position.attrs.get("units") == "m"
    return {
        "frames": result.sizes["frame"],
        "propagation": result.attrs.get("propagation"),
        "object_shape": list(result.object.shape),
        **(
            {"pixel_size_m": result.pixel_size.values.tolist()}
            if calibrated
            else {"calibration": "none: lengths are in pixels"}
        ),
        "modes": result.sizes["mode"],
        "tiles": result.attrs.get("tiles"),
    }


_BY_KIND: dict[str, Callable[[xr.Dataset], Facts]] = {SCAN: _scan, SCAN_RESULT: _scan_result}
