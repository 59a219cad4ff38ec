"""A scan as loose arrays, found by the names that people give them."""

from __future__ import annotations

import xarray as xr

from dpty.errors import InputError
from dpty.formats.container import Container, photon_wavelength
from dpty.settings import Settings
from dpty.store.scans import make_scan

FRAMES = ("intensity", "intensities", "frames", "data", "patterns", "diffraction", "ptychogram", "dp")
POSITIONS = ("position", "positions", "scan", "pos", "coords")
PROBES = ("probe",)
MASKS = ("mask",)


def read(file: Container, settings: Settings) -> xr.Dataset | None:
    frames = file.find(*FRAMES) or _only_stack(file)
    if frames is None:
        return None
    energy = file.quantity(file.find("energy"), "energy")
    wavelength = file.quantity(file.find("wavelength"))
    position = file.find(*POSITIONS)
    calibrated = position is not None and file.attribute(position, "units") not in (None, "pixel")
    return make_scan(
        file.source(frames),
        file.quantity(position) if calibrated else file.optional(position),
        "m" if calibrated else None,
        mask=file.optional(file.find(*MASKS)),
        probe=file.optional(file.find(*PROBES)),
        dark=file.optional(file.find("dark")),
        wavelength=photon_wavelength(energy) if wavelength is None else wavelength,
        **{name: file.quantity(file.find(name)) for name in ("distance", "detector_pixel", "pixel_size")},
    )


def _only_stack(file: Container) -> str | None:
    sources = {name: file.source(name) for name in file.names}
    stacks = [name for name, source in sources.items() if len(source.shape) >= 3 and source.dtype.kind in "uif"]
    if len(stacks) > 1:
        raise InputError(f"{file.path} holds several stacks: {', '.join(stacks[:8])}. Name the frames 'intensity'.")
    return stacks[0] if stacks else None
