"""The unknowns of maximum likelihood that are smooth fields: slow changes, which the other unknowns only creep along.

They add nothing to the model. Each is a combination of the other unknowns that takes long steps; see `smooth_field`.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np

from dpty.ptycho.model import probes
from dpty.ptycho.model.fourier import phase_factor
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.interaction import as_slices, projected
from dpty.ptycho.model.parameters import TileParameters
from dpty.ptycho.solvers.smooth_field import Pace, SmoothField
from dpty.ptycho.solvers.unknowns import phase_correction
from dpty.ptycho.tiles import Tile

# In the far field, T takes the frames' edges for three times sharper than they are under noise, and the strength makes
# up for that. With a quarter of it, the coarse phase needs twice the epochs. Twice as much overshoots at the rim.
FAR_PHASE_PACE = Pace(strength=1.4, dim=0.35)
NEAR_PHASE_PACE = Pace(strength=0.5, dim=0.25)
WARP_PACE = Pace(strength=0.7, dim=0.1)  # the full filter overshoots where the sample scatters strongly
LEAST_PHASE_TRANSFER = 1e-3  # a floor under T, or the noise of the lowest frequencies would be amplified without bound
LEAST_WARP_TRANSFER = 0.01  # the same. Differences give the object's slope only so well, and the rest shows in the loss
# Pixels rms in an epoch. A warp distorts the image far more than it raises the loss, so it has a stop of its own.
SETTLED_WARP = 0.004
LEAST_POSITION_CURVATURE = 0.003  # per pixel squared, of the light. A blank place would let its frames run away


@dataclass(frozen=True, eq=False)
class SmoothUnknown(ABC):
    """A field's components are images (y, x) on a tile's patch."""

    field: SmoothField

    def has_settled(self, step: np.ndarray) -> bool:
        """Return whether a step (component, row, column) is small enough for the run to stop, whatever the loss."""
        return True

    @abstractmethod
    def curvature(self, light: np.ndarray, now: TileParameters) -> np.ndarray:
        """Return the loss's curvature (y, x) along fine detail of the field, given the tile's own light."""

    @abstractmethod
    def correction(self, tile: Tile, now: TileParameters, correction: TileParameters) -> list[np.ndarray]:
        """Return minus half the gradient of the tile's loss by each component."""

    @abstractmethod
    def moved(self, tile: Tile, now: TileParameters, step: list[np.ndarray]) -> TileParameters:
        """Return the parameters after a step."""


@dataclass(frozen=True, eq=False)
class SmoothPhase(SmoothUnknown):
    """The object's smooth phase, which only deflects the beam a little. Its weakness is

        T(k) = (k w)^2 + (pi F k^2)^2.

    The first term is the deflection of the frame's own structure, and w follows from how sharp that is. The second is
    the contrast of free space, with F the geometry's `fresnel_area`.
    """

    @classmethod
    def over(cls, extent: tuple[int, int], probe: np.ndarray, geometry: Geometry, is_large: bool) -> SmoothPhase:
        """Return the smooth phase of an object of `extent` pixels. A scan that `is_large` is very many beams wide."""
        amplitude = np.sqrt(probes.brightness(geometry.propagate(probe)))
        squared_slopes = sum(((np.roll(amplitude, 1, axis) - amplitude) ** 2).sum() for axis in (0, 1))
        width = geometry.deflection * float(np.sqrt(squared_slopes / (amplitude**2).sum()))
        fresnel = np.pi * geometry.fresnel_area
        # Much of a large object's error lies at frequencies that the floor would freeze. Where the detector measures
        # angles, T holds however low they are.
        reaches_lowest = is_large and geometry.measures_angles
        floor = 0.0 if reaches_lowest else LEAST_PHASE_TRANSFER

        def transfer(k_squared: np.ndarray) -> np.ndarray:
            return k_squared * width**2 + (fresnel * k_squared) ** 2 + floor

        pace = FAR_PHASE_PACE if geometry.measures_angles else NEAR_PHASE_PACE
        field = SmoothField.over(extent, max(width, fresnel**0.5), transfer, pace)
        return cls(replace(field, scales_evenly=reaches_lowest))

    def curvature(self, light: np.ndarray, now: TileParameters) -> np.ndarray:
        return light * np.abs(projected(now.object)) ** 2

    def correction(self, tile: Tile, now: TileParameters, correction: TileParameters) -> list[np.ndarray]:
        of_slices = as_slices(phase_correction(now.object, correction.object))
        return [of_slices[0] if len(of_slices) == 1 else of_slices.mean(0)]

    def moved(self, tile: Tile, now: TileParameters, step: list[np.ndarray]) -> TileParameters:
        return now.with_object(now.object * phase_factor(step[0] / len(as_slices(now.object))))


@dataclass(frozen=True, eq=False)
class Warp(SmoothUnknown):
    """A smooth displacement (y, x) of the positions and the object together, such as a wrong scale or a drift leaves.

    A frame sees only how the displacement differs across its beam. So T(k) = (2 pi k r)^2, for a beam of rms radius r.
    """

    beam_centre: tuple[int, int]  # in the window

    @classmethod
    def over(cls, extent: tuple[int, int], probe: np.ndarray) -> Warp:
        centre, radius = probes.centre_and_radius(probes.brightness(probe))
        period = 2 * np.pi * float(radius.mean())
        row, column = (np.round(centre).astype(int) + np.array(probe.shape[1:]) // 2) % probe.shape[1:]
        field = SmoothField.over(
            extent, period, lambda k_squared: k_squared * period**2 + LEAST_WARP_TRANSFER, WARP_PACE
        )
        field.response[0, 0] = 0  # moving everything alike changes nothing
        return cls(field, (int(row), int(column)))

    def has_settled(self, step: np.ndarray) -> bool:
        return float(np.sqrt(np.mean(step**2))) < SETTLED_WARP

    def curvature(self, light: np.ndarray, now: TileParameters) -> np.ndarray:
        return displacement_curvature(light, now.object)

    def correction(self, tile: Tile, now: TileParameters, correction: TileParameters) -> list[np.ndarray]:
        assert correction.per_frame.position_offset is not None
        images = []
        for axis, of_positions in zip((-2, -1), correction.per_frame.position_offset.T, strict=True):
            image = -as_slices((_slope(now.object, axis).conj() * correction.object).real).sum(0)
            np.add.at(image, self._beams(tile), of_positions)
            images.append(image)
        return images

    def moved(self, tile: Tile, now: TileParameters, step: list[np.ndarray]) -> TileParameters:
        obj = now.object - step[0] * _slope(now.object, -2) - step[1] * _slope(now.object, -1)
        offset = now.per_frame.position_offset + np.column_stack([image[self._beams(tile)] for image in step])
        return now.with_object(obj).with_per_frame(position_offset=np.clip(offset, *tile.offset_limits))

    def _beams(self, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
        """Return the row and the column of the patch on which each frame's beam is centred."""
        rows, columns = (tile.corner + self.beam_centre).T
        return rows, columns


def displacement_curvature(light: np.ndarray, obj: np.ndarray) -> np.ndarray:
    """Return what each pixel (y, x) adds to the loss's curvature along a shift of the beam against the object."""
    obj = projected(obj)
    squared_slope = (np.abs(_slope(obj, -2)) ** 2 + np.abs(_slope(obj, -1)) ** 2) / 2
    return light * np.maximum(squared_slope, LEAST_POSITION_CURVATURE * np.abs(obj) ** 2)


def _slope(obj: np.ndarray, axis: int) -> np.ndarray:
    """Return the derivative along an axis, by differences of fourth order.

    It is 0 in a patch's outermost two pixels, which lie in the margin that refined positions have around them.
    """
    along = np.moveaxis(obj, axis, 0)
    slope = np.zeros_like(along)
    slope[2:-2] = (along[3:-1] - along[1:-3]) * np.float32(8 / 12) - (along[4:] - along[:-4]) * np.float32(1 / 12)
    return np.moveaxis(slope, 0, axis)
