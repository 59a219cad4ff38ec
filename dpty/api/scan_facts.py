"""What there is to say about a scan and its result."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from dpty.api.scan_geometry import pixel_positions
from dpty.errors import InputError
from dpty.ptycho.checks import check_positions, scan_step
from dpty.store import scans


def scan_facts(scan: xr.Dataset) -> dict[str, Any]:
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


def result_facts(result: xr.Dataset) -> dict[str, Any]:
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
