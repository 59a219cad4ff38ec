"""The unknowns of maximum likelihood, each in a unit in which the loss curves along it about as along any other.

An unknown turns the backend's correction into a downhill vector, and moves its parameter by a step in the same unit.
Its `scale` is one over the root of the loss's curvature, which is Jacobi's preconditioner. To fit a new parameter,
write its class here, and make it in `calibration`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dpty.maths.projections import TINY
from dpty.ptycho.model.constraints import Constraints
from dpty.ptycho.model.fourier import phase_factor
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.parameters import SharedParameters, TileParameters
from dpty.ptycho.model.probes import brightness


def phase_correction(wave: np.ndarray, correction: np.ndarray) -> np.ndarray:
    """Return the correction of the phase of `wave`, given that of the wave itself."""
    return (wave.conj() * correction).imag


class SharedUnknown(ABC):
    """An unknown that is the same in all tiles. Its downhill vector is the sum of the tiles'."""

    @abstractmethod
    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        """Return minus half the gradient of the loss, in this unknown's unit."""

    @abstractmethod
    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        """Return the parameters after a step."""


class TileUnknown(ABC):
    """An unknown that one tile owns."""

    @abstractmethod
    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        """Return minus half the gradient of the loss, in this unknown's unit."""

    @abstractmethod
    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        """Return the parameters after a step."""


@dataclass(frozen=True, eq=False)
class ProbePixels(SharedUnknown):
    """The probe's modes, within their support and aperture."""

    scale: np.ndarray  # (mode, 1, 1)
    constraints: Constraints

    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        return self.constraints.on_probe(correction.probe) * self.scale

    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        return now.with_probe(now.probe + step * self.scale)


@dataclass(frozen=True, eq=False)
class ProbeAberrations(SharedUnknown):
    """The phase that the probe has at the detector, which in the far field is the lens's aberrations.

    Without a sample this phase changes no frame, and with a weak one it changes them little. So it takes far longer
    steps than the probe's pixels can.
    """

    scale: np.ndarray  # (y, x) ordered like a field

    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        of_modes = phase_correction(geometry.propagate(now.probe), geometry.propagate(correction.probe))
        return of_modes.sum(0) * self.scale

    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        return now.with_probe(geometry.adjoint(geometry.propagate(now.probe) * phase_factor(step * self.scale)))


@dataclass(frozen=True, eq=False)
class ModeMixture(SharedUnknown):
    """How the light of each detector pixel is shared among the probe's modes, while their sum stays as it is.

    Like the aberrations, this shows only through the sample. As pixels, weak modes would take long to find their power.
    """

    scale: np.ndarray  # (mode, y, x) ordered like a field

    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        return _at_equal_intensity(geometry.propagate(now.probe), geometry.propagate(correction.probe)) * self.scale

    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        field = geometry.propagate(now.probe)
        mixed = field + _at_equal_intensity(field, step * self.scale)
        mixed *= np.sqrt(brightness(field) / (brightness(mixed) + TINY))
        return now.with_probe(geometry.adjoint(mixed))


def _at_equal_intensity(field: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Return a `change` of the modes' fields (mode, y, x) less its part that would alter their summed intensity."""
    along_field = (field.conj() * change).real.sum(0) / (brightness(field) + TINY)
    return change - field * along_field


@dataclass(frozen=True, eq=False)
class ProbeVariation(SharedUnknown):
    """The components by which the probe varies from frame to frame, within its support."""

    scale: float
    constraints: Constraints

    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        assert correction.probe_variation is not None
        return self.constraints.on_variation(correction.probe_variation) * self.scale

    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        return replace(now, probe_variation=now.probe_variation + step * self.scale)


@dataclass(frozen=True, eq=False)
class Background(SharedUnknown):
    """The root of the background, which keeps the background positive."""

    scale: np.ndarray  # (ky, kx)

    def downhill(self, now: SharedParameters, correction: SharedParameters, geometry: Geometry) -> np.ndarray:
        assert now.background is not None
        return 2 * np.sqrt(now.background) * correction.background * self.scale

    def moved(self, now: SharedParameters, step: np.ndarray, geometry: Geometry) -> SharedParameters:
        assert now.background is not None
        return now.with_background((np.sqrt(now.background) + step * self.scale) ** 2)


@dataclass(frozen=True, eq=False)
class ObjectPixels(TileUnknown):
    """The object's complex transmission."""

    scale: np.ndarray  # (y, x)

    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        return correction.object * self.scale

    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        return now.with_object(now.object + step * self.scale)


@dataclass(frozen=True, eq=False)
class ObjectPhase(TileUnknown):
    """The phase of an object that does not absorb."""

    scale: np.ndarray  # (y, x)

    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        return phase_correction(now.object, correction.object) * self.scale

    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        return now.with_object(now.object * phase_factor(step * self.scale))


@dataclass(frozen=True, eq=False)
class Positions(TileUnknown):
    """Each frame's offset from its stated position, as far as its window stays on the tile's patch."""

    scale: float
    lowest: np.ndarray  # (frame, 2)
    highest: np.ndarray

    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        offset, wanted = now.per_frame.position_offset, correction.per_frame.position_offset
        assert offset is not None and wanted is not None
        blocked = np.where(wanted < 0, offset <= self.lowest, offset >= self.highest)
        return np.where(blocked, 0, wanted * self.scale)

    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        offset = now.per_frame.position_offset + step * self.scale
        return now.with_per_frame(position_offset=np.clip(offset, self.lowest, self.highest))


@dataclass(frozen=True, eq=False)
class Fluxes(TileUnknown):
    """The logarithm of each frame's flux, which keeps the flux positive."""

    scale: float

    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        assert now.per_frame.flux is not None
        return now.per_frame.flux * correction.per_frame.flux * self.scale

    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        return now.with_per_frame(flux=now.per_frame.flux * np.exp(step * self.scale))


@dataclass(frozen=True, eq=False)
class VariationWeights(TileUnknown):
    """How much of each component of the probe's variation each frame has."""

    scale: np.ndarray  # (component,)

    def downhill(self, now: TileParameters, correction: TileParameters) -> np.ndarray:
        return correction.per_frame.variation_weight * self.scale

    def moved(self, now: TileParameters, step: np.ndarray) -> TileParameters:
        return now.with_per_frame(variation_weight=now.per_frame.variation_weight + step * self.scale)
