"""The forward model of a batch of frames, and its adjoint.

Waves are (mode, frame, y, x). The CPU takes one frame or a few at a time, and a GPU many.

A "correction" of any wave or parameter is minus the derivative of the loss by its complex conjugate. It points
downhill, and the adjoint of each step of the model carries it one step back.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dpty.maths.arrays import Array, array_namespace, scatter_sum
from dpty.ptycho.model.fourier import shift_gradient
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.model.illumination import Illumination, illuminate
from dpty.ptycho.model.interaction import Interaction, Thin, as_slices
from dpty.ptycho.model.noise import Amplitude, Noise, detected_intensity
from dpty.ptycho.model.parameters import Parameters, SharedParameters, TileParameters

BATCH_PIXELS = 2**15  # that the CPU models at once. Small frames so share Python's work, and still stay in its cache


class Placement(NamedTuple):
    """Where the frames of a tile lie on its patch of the object."""

    corner: np.ndarray  # (frame, 2) int64: the row and column of each window's first pixel
    shift: np.ndarray | None = None  # (frame, 2) the rest of the position, within half a pixel; None if all are whole

    @classmethod
    def at(cls, exact: np.ndarray) -> Placement:
        """Return the placement of windows whose corners (frame, 2) may lie between pixels."""
        corner = np.round(exact).astype(np.int64)
        return cls(corner, exact - corner)

    @property
    def exact(self) -> np.ndarray:
        """The corners (frame, 2) with their fractions."""
        return self.corner + (0.0 if self.shift is None else self.shift)

    def moved(self, offset: np.ndarray | None) -> Placement:
        """Return the placement after each frame has moved by `offset` (frame, 2) pixels."""
        return self if offset is None else Placement.at(self.exact + offset)


class Windows:
    """The parts of an object that some frames see, given the first pixel (frame, 2) of each and their one shape."""

    def __init__(self, corner: Array, shape: tuple[int, int]) -> None:
        xp = array_namespace(corner)
        self._box: tuple[slice | None, ...] | None = None
        if xp is np and len(corner) == 1:  # slices are much quicker than arrays of indices
            top, left = corner[0].tolist()
            self._box = (slice(None), None, slice(top, top + shape[0]), slice(left, left + shape[1]))
        else:
            self._rows = corner[:, 0, None, None] + xp.arange(shape[0])[:, None]
            self._columns = corner[:, 1, None, None] + xp.arange(shape[1])

    def cut_from(self, obj: Array) -> Array:
        """Return a copy (slice, frame, y, x) of the windows of an object."""
        if self._box is not None:
            return as_slices(obj)[self._box].copy()
        return as_slices(obj)[:, self._rows, self._columns]

    def add_to(self, obj: Array, values: Array) -> None:
        """Add `values` (slice, frame, y, x) to an object in place, each in its window: the adjoint of `cut_from`."""
        if self._box is not None:
            as_slices(obj)[self._box] += values
            return
        index = (self._rows * obj.shape[-1] + self._columns).ravel()
        for depth in range(len(values)):
            layer = as_slices(obj)[depth]
            layer += scatter_sum(index, values[depth].ravel(), layer.size).reshape(layer.shape)


class Waves(NamedTuple):
    """The waves of some frames on their way from the probe to the detector."""

    illumination: Illumination
    windows: Windows
    window: Array  # (slice, frame, y, x) the object in those windows
    incident: list[Array]  # (mode, frame, y, x) on each slice
    field: Array  # (mode, frame, y, x) at the detector
    background: Array | None  # (y, x), ordered like the field

    @property
    def intensity(self) -> Array:
        """What the detector should read (frame, y, x), ordered like the field."""
        return detected_intensity(self.field, self.background)


class Corrections(NamedTuple):
    """What each of some frames asks of the parameters."""

    window: Array  # (slice, frame, y, x)
    probe: Array  # (mode, frame, y, x)
    position_gradient: Array | None  # (frame, 2) derivative of the loss by the position, if it was asked for


@dataclass(frozen=True, eq=False)
class ForwardModel:
    """The physics of a scan. It holds nothing that is estimated: that is in `Parameters`."""

    geometry: Geometry
    interaction: Interaction = field(default_factory=Thin)
    noise: Noise = field(default_factory=Amplitude)

    def with_noise(self, noise: Noise) -> ForwardModel:
        return replace(self, noise=noise)

    def forward(self, parameters: Parameters, placement: Placement, frames: Array) -> Waves:
        """Follow the probes of the tile's frames with the numbers `frames` through the object to the detector."""
        windows = Windows(placement.corner[frames], self.geometry.shape)
        window = windows.cut_from(parameters.object)

        shift = None if placement.shift is None else placement.shift[frames]
        illumination = illuminate(parameters, frames, shift)
        exit_wave, incident = self.interaction.transmit(illumination.probe, window)
        detector_field = self.geometry.propagate(exit_wave, illumination.ramp)

        background = parameters.shared.background
        if background is not None:
            background = self.geometry.to_field_order(background)
        return Waves(illumination, windows, window, incident, detector_field, background)

    def adjoint(self, waves: Waves, correction: Array, locate: bool = False) -> Corrections:
        """Carry a correction of the detector's fields back to the object, the probe and, if `locate`, the positions."""
        illumination = waves.illumination
        of_exit_wave = self.geometry.adjoint(correction, illumination.ramp)
        of_frame_probe, of_window = self.interaction.adjoint(of_exit_wave, waves.window, waves.incident)
        of_probe = illumination.adjoint(of_frame_probe)

        position_gradient = None
        if locate:
            position_gradient = shift_gradient(illumination.probe, of_frame_probe)
            position_gradient += self.geometry.position_gradient(waves.field, correction)
        return Corrections(of_window, of_probe, position_gradient)

    def frames(self, parameters: Parameters, placement: Placement, only: np.ndarray | None = None) -> np.ndarray:
        """Return the intensities (frame, ky, kx) of all frames, or `only` some, as a dataset would hold them."""
        placement = placement.moved(parameters.per_frame.position_offset)
        numbers = np.arange(len(placement.corner)) if only is None else only
        frames = np.empty((len(numbers), *self.geometry.shape), np.float32)
        size = max(BATCH_PIXELS // parameters.probe.size, 1)
        for first in range(0, len(numbers), size):
            batch = slice(first, first + size)
            frames[batch] = self.forward(parameters, placement, numbers[batch]).intensity
        return self.geometry.to_frame_order(frames)


def intensities(obj: np.ndarray, probe: np.ndarray, corner: np.ndarray, geometry: Geometry) -> np.ndarray:
    """Return the frames (frame, ky, kx) of a thin object, for windows whose first pixels lie at `corner` (frame, 2)."""
    placement = Placement.at(corner)
    if np.array_equal(placement.corner, corner):
        placement = Placement(placement.corner)
    return ForwardModel(geometry).frames(Parameters(SharedParameters(probe), TileParameters(obj)), placement)
