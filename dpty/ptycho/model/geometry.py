"""How the wave that leaves the sample reaches the detector.

Code outside `model` never asks which geometry it has. It asks the geometry for what it needs to know.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import ClassVar, Self

import numpy as np

from dpty.errors import InputError
from dpty.maths.arrays import Array, array_namespace, fft_of
from dpty.ptycho.model import probes
from dpty.ptycho.model.fourier import IMAGE_AXES, filtered, fresnel_transfer, shift_gradient

# What a dataset states of its instrument, in SI, by name: wavelength, distance, focus_distance, and for each of the
# two axes detector_pixel, angular_pixel and pixel_size. Any of them may be missing.
Lengths = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Geometry(ABC):
    """A unitary map from exit waves (..., y, x) to fields at the detector of the same shape.

    Fields are in the geometry's own order of pixels, which `to_field_order` gives to measured frames too.
    """

    shape: tuple[int, int]  # of a frame, and of the window of the object that it sees
    pixel: np.ndarray = field(default_factory=lambda: np.ones(2))  # (2,) of the object, in metres; 1 if unknown

    name: ClassVar[str]  # as the attribute `propagation` of a dataset spells it
    # A detector pixel stands for an angle. So a frame's centre of mass gives the phase slope under the beam, the beam
    # has a centre on the detector, and a defocused probe casts a shadow image there.
    measures_angles: ClassVar[bool]
    # Positions turned by half a circle fit equally well, with a conjugate object and the opposite defocus.
    has_twin: ClassVar[bool]
    # Moving probe and object together changes no frame, so a solver may let the probe drift in its window.
    probe_can_drift: ClassVar[bool]
    # The propagation depends on true lengths, so positions that are given in pixels do not make up for missing ones.
    needs_lengths: ClassVar[bool]

    @property
    @abstractmethod
    def deflection(self) -> float:
        """The detector pixels by which a phase slope of one cycle a pixel moves a frame."""

    @property
    def fresnel_area(self) -> float:
        """The wavelength times the distance over which phase turns into contrast, in pixels squared."""
        return 0.0

    @abstractmethod
    def propagate(self, wave: Array, ramp: Array | None = None) -> Array:
        """Return the field at the detector. `ramp` is the `shift_ramp` by which the probe was moved, if it was."""

    @abstractmethod
    def adjoint(self, field: Array, ramp: Array | None = None) -> Array:
        """Return the exit wave that gives `field`: the adjoint of `propagate`, which is also its inverse."""

    @abstractmethod
    def position_gradient(self, field: Array, correction: Array) -> Array:
        """Return the part (frame, 2) of the loss's derivative by the positions that comes from `propagate` itself."""

    @abstractmethod
    def to_field_order(self, frames: Array) -> Array:
        """Return frames (..., ky, kx), given as a dataset holds them, with their pixels ordered like a field's."""

    @abstractmethod
    def to_frame_order(self, frames: Array) -> Array:
        """Undo `to_field_order`."""

    @abstractmethod
    def first_probe(self, mean_frame: np.ndarray, curvature: float = 0.0) -> np.ndarray:
        """Return a probe (1, y, x) that gives `mean_frame` with no sample. See `probes.defocused` for `curvature`."""

    def derived_lengths(self) -> dict[str, float]:
        """Return the lengths, beside the pixel size, that a result stores so that it can reproduce its frames."""
        return {}

    @classmethod
    @abstractmethod
    def missing_lengths(cls, lengths: Lengths) -> list[str]:
        """Return the names of the lengths that the object's pixel size, or the propagation, still needs."""

    @classmethod
    def object_pixel(cls, shape: tuple[int, int], lengths: Lengths) -> np.ndarray | None:
        """Return the size (2,) of an object pixel in metres, or None if lengths are missing."""
        if cls.missing_lengths(lengths):
            return None
        if "pixel_size" in lengths:
            return lengths["pixel_size"]
        return cls._pixel_from_detector(shape, lengths)

    @classmethod
    @abstractmethod
    def detector_pixel(cls, shape: tuple[int, int], object_pixel: np.ndarray, lengths: Lengths) -> np.ndarray:
        """Return the size (2,) of the detector's pixels that gives this size of the object's."""

    @classmethod
    @abstractmethod
    def pixel_growth(cls, cropping: np.ndarray, binning: int) -> np.ndarray:
        """Return the factor (2,) on the object's pixel size if frames are cropped to 1 / `cropping` and binned."""

    @classmethod
    @abstractmethod
    def from_lengths(cls, shape: tuple[int, int], lengths: Lengths) -> Self:
        """Return the geometry of a dataset whose frames have this `shape`."""

    @classmethod
    @abstractmethod
    def _pixel_from_detector(cls, shape: tuple[int, int], lengths: Lengths) -> np.ndarray: ...


@dataclass(frozen=True, eq=False)
class FarField(Geometry):
    """Fraunhofer diffraction: the field at the detector is the Fourier transform of the exit wave, in FFT order."""

    name = "far field"
    measures_angles = True
    has_twin = True
    probe_can_drift = True
    needs_lengths = False

    @property
    def deflection(self) -> float:
        return float(np.sqrt(np.prod(self.shape)))

    def propagate(self, wave: Array, ramp: Array | None = None) -> Array:
        return fft_of(wave).fftn(wave, axes=IMAGE_AXES, norm="ortho")

    def adjoint(self, field: Array, ramp: Array | None = None) -> Array:
        return fft_of(field).ifftn(field, axes=IMAGE_AXES, norm="ortho")

    def position_gradient(self, field: Array, correction: Array) -> Array:
        return array_namespace(field).zeros((field.shape[1], 2))

    def to_field_order(self, frames: Array) -> Array:
        return array_namespace(frames).fft.ifftshift(frames, axes=IMAGE_AXES)

    def to_frame_order(self, frames: Array) -> Array:
        return array_namespace(frames).fft.fftshift(frames, axes=IMAGE_AXES)

    def first_probe(self, mean_frame: np.ndarray, curvature: float = 0.0) -> np.ndarray:
        return probes.defocused(mean_frame, self.pixel, curvature)

    @classmethod
    def missing_lengths(cls, lengths: Lengths) -> list[str]:
        if "pixel_size" in lengths:
            return []
        needed = ["wavelength"] if "angular_pixel" in lengths else ["wavelength", "distance", "detector_pixel"]
        return [name for name in needed if name not in lengths]

    @classmethod
    def detector_pixel(cls, shape: tuple[int, int], object_pixel: np.ndarray, lengths: Lengths) -> np.ndarray:
        return float(lengths["wavelength"]) * float(lengths["distance"]) / (object_pixel * shape)

    @classmethod
    def pixel_growth(cls, cropping: np.ndarray, binning: int) -> np.ndarray:
        return cropping

    @classmethod
    def from_lengths(cls, shape: tuple[int, int], lengths: Lengths) -> Self:
        pixel = cls.object_pixel(shape, lengths)
        return cls(shape) if pixel is None else cls(shape, pixel)

    @classmethod
    def _pixel_from_detector(cls, shape: tuple[int, int], lengths: Lengths) -> np.ndarray:
        """Return the wavelength over the angle that the detector spans."""
        if "angular_pixel" in lengths:
            return float(lengths["wavelength"]) / (lengths["angular_pixel"] * shape)
        return float(lengths["wavelength"] * lengths["distance"]) / (lengths["detector_pixel"] * shape)


@dataclass(frozen=True, eq=False, kw_only=True)
class NearField(Geometry):
    """Fresnel diffraction: the detector sees the exit wave after some free space, on the object's own pixels.

    By the Fresnel scaling theorem, a cone beam of magnification M acts as a plane wave that travels 1/M of the
    distance, to a detector with pixels 1/M of the size. See Stockmar et al., Sci. Rep. 3, 1927 (2013).
    """

    wavelength: float
    distance: float  # that the equivalent plane wave travels

    name = "near field"
    measures_angles = False
    has_twin = False
    probe_can_drift = False
    needs_lengths = True

    @property
    def deflection(self) -> float:
        return self.fresnel_area

    @property
    def fresnel_area(self) -> float:
        return abs(self.wavelength * self.distance) / float(np.prod(self.pixel))

    @cached_property
    def transfer(self) -> np.ndarray:
        """The response (y, x) of the free space between sample and detector."""
        return fresnel_transfer(self.shape, self.pixel, self.wavelength, self.distance)

    def propagate(self, wave: Array, ramp: Array | None = None) -> Array:
        return filtered(wave, self._response(ramp))

    def adjoint(self, field: Array, ramp: Array | None = None) -> Array:
        return filtered(field, self._response(ramp).conj())

    def position_gradient(self, field: Array, correction: Array) -> Array:
        return -shift_gradient(field, correction)

    def to_field_order(self, frames: Array) -> Array:
        return frames

    def to_frame_order(self, frames: Array) -> Array:
        return frames

    def first_probe(self, mean_frame: np.ndarray, curvature: float = 0.0) -> np.ndarray:
        # The scaling theorem has already taken the beam's curvature out.
        return probes.back_propagated(mean_frame, self.transfer)

    def derived_lengths(self) -> dict[str, float]:
        return {"propagation_distance": self.distance}

    @classmethod
    def missing_lengths(cls, lengths: Lengths) -> list[str]:
        needed = ["wavelength", "distance"] if "pixel_size" in lengths else ["wavelength", "distance", "detector_pixel"]
        return [name for name in needed if name not in lengths]

    @classmethod
    def detector_pixel(cls, shape: tuple[int, int], object_pixel: np.ndarray, lengths: Lengths) -> np.ndarray:
        return object_pixel * magnification(lengths)

    @classmethod
    def pixel_growth(cls, cropping: np.ndarray, binning: int) -> np.ndarray:
        return np.full(2, binning)

    @classmethod
    def from_lengths(cls, shape: tuple[int, int], lengths: Lengths) -> Self:
        pixel = cls.object_pixel(shape, lengths)
        if pixel is None:
            flags = ", ".join("--" + name.replace("_", "-") for name in cls.missing_lengths(lengths))
            raise InputError(f"A near-field scan cannot be modelled without its geometry. Give {flags}.")
        distance = float(lengths["distance"]) / magnification(lengths)
        return cls(shape, pixel, wavelength=float(lengths["wavelength"]), distance=distance)

    @classmethod
    def _pixel_from_detector(cls, shape: tuple[int, int], lengths: Lengths) -> np.ndarray:
        return lengths["detector_pixel"] / magnification(lengths)

    def _response(self, ramp: Array | None) -> Array:
        if ramp is None:
            return self.transfer
        # It is the sample that moves, and the detector stays with the probe. So the image is shifted back.
        return array_namespace(ramp).asarray(self.transfer) * ramp.conj()


# Batches store the place of a geometry in this table, so add new ones at its end.
GEOMETRIES: dict[str, type[Geometry]] = {kind.name: kind for kind in (FarField, NearField)}


def geometry_named(name: str) -> type[Geometry]:
    """Return the geometry that a dataset's attribute `propagation` names."""
    if name not in GEOMETRIES:
        raise InputError(f"The propagation {name!r} is unknown to this version of dpty. It knows {list(GEOMETRIES)}.")
    return GEOMETRIES[name]


def magnification(lengths: Lengths) -> float:
    """Return the magnification of a cone beam from the sample to the detector, or 1 for a plane wave."""
    if "focus_distance" not in lengths:
        return 1.0
    return 1 + float(lengths["distance"] / lengths["focus_distance"])


def between_pupil_and_image(shape: tuple[int, int]) -> Geometry:
    """Return the geometry of Fourier ptychography: a tube lens takes the Fourier transform of the pupil's field."""
    return FarField(shape)
