"""Applies the user's geometry to a scan, and settles what the file left open."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from dpty.errors import InputError, warn
from dpty.formats import loose
from dpty.formats.containers import array_from
from dpty.ptycho.data import recorded
from dpty.ptycho.probes import centre_and_radius
from dpty.settings.scans import ScanGeometry
from dpty.store import scans
from dpty.store.stack import stack_of
from dpty.units import PLANCK_TIMES_C, unit_size

_OPTION_FOR = {"wavelength": "--energy or --wavelength", "distance": "--distance", "detector_pixel": "--detector-pixel"}


def scan_from_arrays(intensity: Any, position: Any, *, probe: Any = None, **geometry: Any) -> xr.Dataset:
    """A scan from frames (frame, ky, kx) and the probe's positions on the sample (frame, 2), as y, x.

    The frames may be a NumPy, Dask, Zarr or HDF5 array, and are not copied. `geometry` takes the options of
    `dpty import`, such as mask=, energy=, distance= and detector_pixel=. With a geometry, positions are in metres;
    without one, in object pixels; position_unit= says otherwise.
    """
    scan = apply_geometry(scans.make_scan(intensity, position, probe=probe), ScanGeometry.checked(geometry))
    pixel_positions(scan)
    return scan


def apply_geometry(scan: xr.Dataset, given: ScanGeometry) -> xr.Dataset:
    scan = (
        scan.transpose("frame", "ky", "kx", ..., missing_dims="ignore") if scan.intensity.dims[0] != "frame" else scan
    )
    lengths = {name: getattr(given, name) for name in scans.LENGTHS}
    if given.energy:
        lengths["wavelength"] = PLANCK_TIMES_C / given.energy
    scan = scans.with_lengths(scan, **lengths)
    if given.near_field is not None:
        scan = scan.assign_attrs(propagation=scans.NEAR_FIELD if given.near_field else scans.FAR_FIELD)
    if given.focus_distance and not scans.is_near_field(scan):
        raise InputError("--focus-distance describes a near-field cone beam. Add --near-field, or leave it out.")
    if given.mask is not None:
        own = scan.get("mask", True)
        scan = scans.with_mask(scan, array_from(given.mask, loose.MASKS, "mask"))
        if scan.attrs.get("frames_shifted"):
            scan["mask"] = scan.mask.copy(data=np.fft.fftshift(scan.mask.values))
        scan["mask"] = scan.mask & own
    if given.positions is not None:
        position = scans.tidy_positions(array_from(given.positions, loose.POSITIONS, "positions"))
        scan = scans.with_positions(scan, position, None)
    return _centred(_with_position_unit(scan, given.position_unit), given.centred)


def pixel_positions(scan: xr.Dataset) -> np.ndarray:
    """(frame, 2) in object pixels, or an InputError that says what is missing."""
    if "position" not in scan:
        raise InputError("The scan has frames but no positions. Give them with --positions FILE.")
    position, pixel = scans.tidy_positions(scan.position.values), scans.object_pixel(scan)
    in_pixels = scan.position.attrs.get("units") == "pixel"
    if pixel is None and (scans.is_near_field(scan) or not in_pixels):
        missing = scans.missing_geometry(scan)
        raise InputError(
            f"The scan's geometry lacks the {' and the '.join(missing).replace('_', ' ')}. "
            f"Give {' and '.join(_OPTION_FOR[name] for name in missing)}"
            + ("." if scans.is_near_field(scan) else "; or the object's --pixel-size; or --position-unit pixel.")
        )
    if scans.is_near_field(scan) and scans.magnification(scan) <= 0:
        raise InputError("The focus lies between sample and detector, which dpty cannot model. Check --focus-distance.")
    return position if in_pixels else position / pixel


def _with_position_unit(scan: xr.Dataset, unit: str | None) -> xr.Dataset:
    if "position" not in scan:
        return scan
    values, attrs = scan.position.values, scan.position.attrs
    unit = unit or (None if attrs.get("units_assumed") else attrs.get("units"))
    if unit is None:
        # No stage travels a metre, and no scan stays within a pixel.
        partly_known = any(name in scan for name in scans.LENGTHS)
        attrs = {"units": "m" if partly_known or np.ptp(values, axis=0).max() < 1 else "pixel", "units_assumed": True}
    elif unit.lower() in ("pixel", "pixels", "px"):
        attrs = {"units": "pixel"}
    else:
        try:
            values, attrs = values * unit_size(unit, "length"), {"units": "m"}
        except ValueError:
            raise InputError(f"{unit!r} is not a unit of position. Use pixel, m, mm, um, nm or A.") from None
    return scan.assign(position=(scan.position.dims, values, attrs))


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
    stack = stack_of(scan.intensity)
    raw = stack.read(np.unique(np.linspace(0, stack.shape[0] - 1, 5).astype(int)))
    light = np.where(recorded(raw) & (raw > 0), raw, 0).sum(0, dtype=float) * np.asarray(scan.get("mask", 1))
    # The square root keeps a hot pixel from outweighing the beam.
    centre, radius = centre_and_radius(np.sqrt(light))
    return bool(
        np.all(np.abs(centre) > 0.375 * np.array(light.shape)) and np.all(radius < 0.28 * np.array(light.shape))
    )
