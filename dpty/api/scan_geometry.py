"""Applies the user's geometry to a scan, and settles what the file left open."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dpty.api import scan_beam as beam
from dpty.api.scan_positions import apply_positions
from dpty.errors import InputError, warn
from dpty.formats import loose
from dpty.formats.containers import array_from
from dpty.ptycho.probes import centre_and_radius
from dpty.settings.scans import ScanGeometry
from dpty.store import scans
from dpty.store.stack import stack_of
from dpty.units import PLANCK_TIMES_C

_OPTION_FOR = {"wavelength": "--energy or --wavelength", "distance": "--distance", "detector_pixel": "--detector-pixel"}


def scan_from_arrays(intensity: Any, position: Any = None, *, probe: Any = None, **geometry: Any) -> xr.Dataset:
    """A scan from frames (frame, ky, kx) and the probe's positions on the sample (frame, 2), as y, x.

    The frames may be a NumPy, Dask, Zarr or HDF5 array, and are not copied. `geometry` takes the options of
    `dpty import`, such as mask=, energy=, distance= and detector_pixel=. With a geometry, positions are in metres;
    without one, in object pixels; position_unit= says otherwise. A raster (y, x, ky, kx) takes scan_step= instead.
    """
    scan = apply_geometry(scans.make_scan(intensity, position, probe=probe), ScanGeometry.checked(geometry))
    pixel_positions(scan)
    return scan


def apply_geometry(scan: xr.Dataset, given: ScanGeometry) -> xr.Dataset:
    if scan.intensity.dims[0] != "frame":
        scan = scan.transpose("frame", "ky", "kx", ..., missing_dims="ignore")
    scan = _with_optics(scan, given)
    if given.mask is not None:
        own = scan.get("mask", True)
        scan = scans.with_mask(scan, array_from(given.mask, loose.MASKS, "mask"))
        if scan.attrs.get("frames_shifted"):
            scan["mask"] = scan.mask.copy(data=np.fft.fftshift(scan.mask.values))
        scan["mask"] = scan.mask & own
    scan = _centred(apply_positions(scan, given), given.centred)
    return beam.calibrated(scan, given)


def pixel_positions(scan: xr.Dataset) -> np.ndarray:
    """(frame, 2) in object pixels, or an InputError that says what is missing."""
    if "position" not in scan:
        raster = " and ".join(
            option
            for option, known in (("--scan-shape", "scan_shape" in scan.attrs), ("--scan-step", "scan_step" in scan))
            if not known
        )
        raise InputError(f"The scan has frames but no positions. Give them with --positions FILE, or {raster}.")
    position, pixel = scans.tidy_positions(scan.position.values), scans.object_pixel(scan)
    in_pixels = scan.position.attrs.get("units") == "pixel"
    if pixel is None and (scans.is_near_field(scan) or not in_pixels):
        raise InputError(_lacking(scan))
    if scans.is_near_field(scan) and scans.magnification(scan) <= 0:
        raise InputError("The focus lies between sample and detector, which dpty cannot model. Check --focus-distance.")
    return position if in_pixels else position / pixel


def _lacking(scan: xr.Dataset) -> str:
    missing = scans.missing_geometry(scan)
    if scans.is_electrons(scan) and not scans.is_near_field(scan):
        needs = {"voltage": "--voltage"} if "wavelength" in missing else {}
        if missing != ["wavelength"]:
            needs["angle per pixel"] = "--convergence-angle or --angular-pixel"
        return f"The scan's geometry lacks the {' and the '.join(needs)}. Give {', and '.join(needs.values())}."
    return (
        f"The scan's geometry lacks the {' and the '.join(missing).replace('_', ' ')}. "
        f"Give {' and '.join(_OPTION_FOR[name] for name in missing)}"
        + ("." if scans.is_near_field(scan) else "; or the object's --pixel-size; or --position-unit pixel.")
        + (" Electrons take --voltage." if "wavelength" in missing else "")
    )


def _with_optics(scan: xr.Dataset, given: ScanGeometry) -> xr.Dataset:
    values = {name: getattr(given, name) for name in scans.GEOMETRY}
    if given.energy:
        if scans.is_electrons(scan):
            raise InputError("--energy is that of photons, and this scan is of electrons. Give --voltage instead.")
        values["wavelength"] = PLANCK_TIMES_C / given.energy
    scan = scans.with_geometry(scan, **values)
    if given.near_field is not None:
        scan = scan.assign_attrs(propagation=scans.NEAR_FIELD if given.near_field else scans.FAR_FIELD)
    if given.focus_distance and not scans.is_near_field(scan):
        raise InputError("--focus-distance describes a near-field cone beam. Add --near-field, or leave it out.")
    if (given.angular_pixel or given.convergence_angle) and scans.is_near_field(scan):
        raise InputError("Angles describe the far field. Give --distance and --detector-pixel for the near field.")
    # The file's own calibration would count before the user's.
    outdated = ["pixel_size"] if given.angular_pixel else []
    if (given.distance or given.detector_pixel) and all(name in scan for name in _OPTION_FOR):
        outdated = ["pixel_size", "angular_pixel"]
    return scan.drop_vars([name for name in outdated if values[name] is None], errors="ignore")


def _centred(scan: xr.Dataset, centred: bool | None) -> xr.Dataset:
    """With zero frequency in the middle. `frames_shifted` records the decision, so that it is made once."""
    shifted = scan.attrs.get("frames_shifted")
    if centred is None and shifted is not None:
        return scan
    wanted = _bright_in_corners(scan) if centred is None else not centred
    if wanted != bool(shifted):
        shift = partial(np.fft.fftshift if wanted else np.fft.ifftshift, axes=(-2, -1))
        scan = scan.assign(intensity=scan.intensity.copy(data=stack_of(scan.intensity).then(shift).as_dask()))
        scan = scan.assign({n: scan[n].copy(data=shift(scan[n].values)) for n in ("mask", "dark") if n in scan})
        if centred is None:
            warn("The frames have zero frequency at [0, 0], and were centred. --centred keeps them as they are.")
    return scan.assign_attrs(frames_shifted=wanted)


def _bright_in_corners(scan: xr.Dataset) -> bool:
    if scans.is_near_field(scan):
        return False
    light = beam.mean_frame(scan)
    # The square root keeps a hot pixel from outweighing the beam.
    centre, radius = centre_and_radius(np.sqrt(light))
    return bool(
        np.all(np.abs(centre) > 0.375 * np.array(light.shape)) and np.all(radius < 0.28 * np.array(light.shape))
    )
