"""CXI, the HDF5 layout of the Coherent X-ray Imaging Data Bank, as it is written in practice."""

from __future__ import annotations

import numpy as np
import xarray as xr

from dpty.errors import InputError, warn
from dpty.formats.container import Container, photon_wavelength
from dpty.formats.hdf5 import Hdf5File
from dpty.settings import Settings
from dpty.store.scans import frame_stack, make_scan

DETECTOR, SOURCE = "entry_1/instrument_1/detector_1/", "entry_1/instrument_1/source_1/"
FRAMES = (DETECTOR + "data", "entry_1/data_1/data")
TRANSLATIONS = ("entry_1/sample_1/geometry_1/translation", "entry_1/data_1/translation", DETECTOR + "translation")
HAS_SIGNAL, INSIDE_SUPPORT = 0x1000, 0x10000  # the mask bits that are no fault
DEFAULT_AXES = np.array([[0.0, -1, 0], [-1, 0, 0]])  # the lab directions of a step along rows and along columns


def read(file: Container, settings: Settings) -> xr.Dataset | None:
    if not isinstance(file, Hdf5File) or "entry_1" not in file.file:
        return None
    for name in FRAMES:
        file.check_link(name)
    frames = file.first(*FRAMES)
    if frames is None:
        raise InputError(f"{file.path} is a CXI file with no frames: they belong in {FRAMES[0]} or {FRAMES[1]}.")
    if "entry_2" in file.file:
        warn(f"{file.path.name} holds several entries, and only entry_1 is read.")
    axes, pixel = _detector_axes(file, frames)
    position = sample_positions(file, file.first(*TRANSLATIONS), axes)
    corner = file.quantity(DETECTOR + "corner_position")
    distance = file.quantity(DETECTOR + "distance")
    if (distance is None or not distance.all()) and corner is not None:
        distance = corner.ravel() @ np.cross(*axes)
    wavelength = file.quantity(SOURCE + "wavelength")
    stack = frame_stack(file.source(frames), None if position is None else len(position))
    probe = file.optional(SOURCE + "probe")
    return make_scan(
        stack,
        position,
        "m",
        mask=_mask(file),
        dark=file.optional(DETECTOR + "data_dark"),
        probe=probe if probe is not None and probe.shape[-2:] == stack.shape[1:] and probe.any() else None,
        wavelength=photon_wavelength(file.quantity(SOURCE + "energy", "energy"))
        if wavelength is None or not wavelength.all()
        else wavelength,
        distance=distance,
        detector_pixel=pixel,
    )


def sample_positions(file: Container, name: str | None, axes: np.ndarray) -> np.ndarray | None:
    """The beam's place on the sample, along the frames' rows and columns, from the sample's translation."""
    translation = file.quantity(name)
    if translation is None:
        return None
    if translation.ndim == 2 and translation.shape[1] not in (2, 3):
        translation = translation.T
    if translation.ndim < 2 or translation.shape[-1] not in (2, 3):
        raise InputError(f"{name} in {file.path} has shape {translation.shape}. It must be (frame, 3), as x, y, z.")
    translation = translation.reshape(-1, translation.shape[-1])
    return -translation @ axes.T[: translation.shape[1]]


def _detector_axes(file: Container, frames: str) -> tuple[np.ndarray, np.ndarray | None]:
    """Unit vectors (2, 3) along the frames' axes, and the pixel size (2,) along them."""
    sizes = [file.quantity(f"{DETECTOR}{axis}_pixel_size") for axis in "yx"]
    known = [size.mean() for size in sizes if size is not None and size.all()]
    pixel = np.resize(known, 2) if known else None
    basis = file.quantity(DETECTOR + "basis_vectors")
    if basis is None or not basis.any():
        order = slice(None, None, -1 if "x:y" in str(file.attribute(frames, "axes")) else 1)
        return DEFAULT_AXES[order], None if pixel is None else pixel[order]
    basis = basis.T if basis.shape == (3, 2) else basis
    if basis.shape != (2, 3) or not basis.any(1).all():
        raise InputError(f"basis_vectors in {file.path} must be two vectors of three numbers. Correct or remove them.")
    length = np.linalg.norm(basis, axis=1)
    # Some writers give directions only.
    return basis / length[:, None], length if length.max() < 0.01 else pixel


def _mask(file: Container) -> np.ndarray | None:
    flags = file.optional(file.first(DETECTOR + "mask", "entry_1/data_1/mask"))
    if flags is None:
        return None
    usable = flags.astype(np.int64) & ~(HAS_SIGNAL | INSIDE_SUPPORT) == 0
    return usable.all(tuple(range(usable.ndim - 2)))
