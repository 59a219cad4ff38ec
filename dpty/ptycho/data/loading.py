"""The way of a frame from the dataset to a backend.

A `Scan` can read any of its frames, on any worker. `load_tile` reads those of one tile, has the `Detector` turn them
into amplitudes, and packs them in the backend's layout. They then stay with the worker, as `TileData`.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpty.engine.memory import Footprint
from dpty.io.missing_pixels import recorded
from dpty.ptycho.backends import load_backend
from dpty.ptycho.backends.interface import UNUSABLE, Backend, Frames
from dpty.ptycho.model.geometry import Geometry
from dpty.ptycho.tiles import Tile

READ_PIXELS = 2**22  # at once: enough to read efficiently, and little memory beside the packed frames
PREPARE_PIXELS = 2**17  # at once, so that the frames stay in the cache through all steps
Read = Callable[[], np.ndarray]  # reads some frames (frame, ky, kx), in whichever process calls it


@dataclass(frozen=True, eq=False)
class Scan:
    """A scan dataset as plain arrays."""

    frames: Callable[[np.ndarray], Read]  # given increasing frame numbers
    position: np.ndarray  # (frame, 2) in object pixels
    mask: np.ndarray  # (ky, kx), true for a usable pixel
    geometry: Geometry
    probe: np.ndarray | None = None  # (mode, y, x): the file's guess
    dark: np.ndarray | None = None  # (ky, kx): the detector's reading with no beam
    curvature: float | None = None  # of the probe, by the stated defocus; see `probes.defocused`
    wavelength: float | None = None  # in the unit of the geometry's pixel
    electrons: bool = False
    keeps_saturated: bool = False  # the user wants all values fitted, even if they look clipped


class Flaws(NamedTuple):
    """How many values in unmasked pixels had to be mended."""

    missing: int = 0
    negative: int = 0

    @classmethod
    def total(cls, parts: Sequence[Flaws]) -> Flaws:
        return cls(sum(part.missing for part in parts), sum(part.negative for part in parts))


class PreparedFrames(NamedTuple):
    amplitude: np.ndarray  # (frame, ky, kx) float32, UNUSABLE where nothing was measured
    moments: np.ndarray  # (frame, 3), see `Detector.moments`; 0 for a dead or wild frame
    flaws: Flaws


@dataclass(frozen=True, eq=False)
class Detector:
    """Turns raw frames into amplitudes of about one, which keeps float32 in range whatever the frames' unit."""

    mask: np.ndarray  # (ky, kx), true for a usable pixel
    unit: float  # the raw intensity that becomes 1. The other intensities here are in this unit
    dark: np.ndarray | None = None  # (ky, kx), raw
    photon: float = 1.0  # the intensity of one count
    count: float | None = None  # the same, if all readings are whole multiples of it
    plausible_power: tuple[float, float] = (0.0, np.inf)  # a frame whose sum lies outside is dead, or wild
    low_dose_step_scale: float = 1.0  # below 1 where frames hold so few counts that full steps would follow the noise
    saturation: float | None = None  # raw values from this one up are unusable

    def prepare(self, raw: np.ndarray) -> PreparedFrames:
        """Subtract the dark frame from `raw` (frame, ky, kx), scale, mask, and take the square root."""
        intensity = self._scaled(raw)
        intensity[:, ~self.mask] = 0

        missing = np.zeros(0, int)
        negative = 0
        is_clean = intensity.min() >= 0 and recorded(raw.max(keepdims=True)).all()  # far quicker than the search
        if not is_clean:
            missing = np.flatnonzero(~recorded(raw) & self.mask)
            intensity.flat[missing] = 0
            # Noise about the dark level is no flaw, so only values that were negative before its subtraction count.
            negative = int(np.count_nonzero((intensity < 0) & (raw < 0)))
            np.maximum(intensity, 0, out=intensity)

        moments = self.moments(intensity)
        least, most = self.plausible_power
        implausible = (moments[:, 0] < least) | (moments[:, 0] > most)
        saturated = np.zeros(0, int)
        if self.saturation is not None:
            # Only now, since a sound frame may have nearly all of its light in saturated pixels.
            saturated = np.flatnonzero(raw >= self.saturation)
            intensity.flat[saturated] = 0
            moments = self.moments(intensity)

        amplitude = np.sqrt(intensity, out=intensity)
        amplitude[:, ~self.mask] = UNUSABLE
        amplitude.flat[missing] = UNUSABLE
        amplitude.flat[saturated] = UNUSABLE
        amplitude[implausible] = UNUSABLE
        moments[implausible] = 0
        return PreparedFrames(amplitude, moments, Flaws(len(missing), negative))

    def intensities(self, raw: np.ndarray) -> np.ndarray:
        """Return frames (frame, ky, kx) less the dark one and scaled. Negative values stay, and unusable are NaN."""
        intensity = self._scaled(raw)
        intensity[~(recorded(raw) & self.mask)] = np.nan
        if self.saturation is not None:
            intensity[raw >= self.saturation] = np.nan
        return intensity

    def moments(self, intensity: np.ndarray) -> np.ndarray:
        """Return the sums (frame, 3) of frames (frame, ky, kx) times 1, ky and kx, in cycles per pixel."""
        along_y, along_x = self._moment_weights
        return (along_y @ (intensity @ along_x)).reshape(-1, 4)[:, [0, 2, 1]]

    def _scaled(self, raw: np.ndarray) -> np.ndarray:
        """Return a float32 copy of the frames, less the dark one and in the detector's unit."""
        intensity = raw if self.dark is None else raw - self.dark
        precision = np.float64 if intensity.dtype == np.float64 else np.float32
        return np.multiply(intensity, 1 / self.unit, dtype=precision).astype(np.float32, copy=False)

    @cached_property
    def _moment_weights(self) -> tuple[np.ndarray, np.ndarray]:
        """The rows 1 and ky, and the columns 1 and kx."""
        along_y, along_x = (np.array([np.ones(n), np.fft.fftshift(np.fft.fftfreq(n))]) for n in self.mask.shape)
        return along_y, np.ascontiguousarray(along_x.T, np.float32)


@dataclass(frozen=True, eq=False)
class Outline:
    """A tile without its frames."""

    tile: Tile


@dataclass(frozen=True, eq=False)
class TileData(Outline):
    """A tile with its frames, ready for the backend."""

    frames: Frames
    backend_name: str
    moments: np.ndarray  # (frame, 3) over usable pixels; 0 for a dead or wild frame
    flaws: Flaws

    def within(self, outline: Outline) -> TileData:
        """Return the same frames on another patch of the object."""
        return replace(self, tile=outline.tile, frames=self.frames._replace(placement=outline.tile.placement))

    @property
    def power(self) -> np.ndarray:
        """The sum (frame,) of each frame's intensity."""
        return self.moments[:, 0]

    @property
    def backend(self) -> Backend:
        return load_backend(self.backend_name)

    @property
    def centres(self) -> np.ndarray:
        """The middles (frame, 2) of the windows, in the whole object's pixels."""
        return self.tile.corner + self.tile.origin + np.array(self.tile.window) // 2


def reads_of(scan: Scan, tile: Tile) -> list[Read]:
    """Return the functions that read a tile's frames, one part after another."""
    size = max(1, READ_PIXELS // scan.mask.size)
    return [scan.frames(tile.frames[first : first + size]) for first in range(0, len(tile.frames), size)]


def load_tile(tile: Tile, reads: list[Read], detector: Detector, geometry: Geometry, backend_name: str) -> TileData:
    """Read, prepare and pack the frames of a tile."""
    backend = load_backend(backend_name)
    packed_shape = backend.pack(np.zeros((1, *tile.window), np.float32), geometry).shape[1:]
    packed = np.empty((len(tile.frames), *packed_shape), np.float32)
    moments = np.empty((len(tile.frames), 3))
    flaws = []
    done = 0
    size = max(1, PREPARE_PIXELS // detector.mask.size)
    for read in reads:
        raw = read()
        for first in range(0, len(raw), size):
            prepared = detector.prepare(raw[first : first + size])
            part = slice(done, done + len(prepared.amplitude))
            packed[part] = backend.pack(prepared.amplitude, geometry)
            moments[part] = prepared.moments
            flaws.append(prepared.flaws)
            done = part.stop
    frames = Frames(backend.resident(packed), tile.placement)
    return TileData(tile, frames, backend_name, moments, Flaws.total(flaws))


def footprint(tile: Tile, modes: int = 1, states: int = 0, slices: int = 1, likelihood: bool = False) -> Footprint:
    """Return the memory that a tile needs, if its solver keeps `states` complex arrays at the detector."""
    padded_pixels = math.prod(16 * math.ceil(size / 16) for size in tile.window)  # as the lane backend packs them
    frame_bytes = 4 * len(tile.frames) * padded_pixels
    # Sweeps keep a real weight and the complex object twice. The likelihood keeps two weights, and five such arrays.
    pixel_bytes = 8 + 40 * slices if likelihood else 4 + 16 * slices
    patch_bytes = pixel_bytes * math.prod(tile.shape)
    return Footprint(frame_bytes, patch_bytes + 2 * frame_bytes * modes * states)
