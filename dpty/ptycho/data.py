"""A scan as the solvers see it, and a tile's frames as a kernel reads them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dpty.kernels import load_kernel
from dpty.kernels.interface import UNUSABLE, Frames, Kernel, Optics
from dpty.ptycho.tiles import Tile

Read = Callable[[], np.ndarray]  # reads some frames (frame, ky, kx), in whichever process calls it


@dataclass(frozen=True, eq=False)
class Scan:
    frames: Callable[[np.ndarray], Read]  # given increasing frame numbers
    position: np.ndarray  # (frame, 2) in object pixels
    mask: np.ndarray  # (ky, kx), true = usable
    optics: Optics
    pixel: np.ndarray  # (2,) size of an object pixel, in any unit
    probe: np.ndarray | None = None  # (mode, y, x): the file's guess
    dark: np.ndarray | None = None  # (ky, kx): the detector's reading with no beam


@dataclass(frozen=True, eq=False)
class Detector:
    """Turns raw frames into amplitudes of about one, which keeps float32 in range whatever the unit."""

    optics: Optics
    mask: np.ndarray
    unit: float  # the intensity that becomes 1
    dark: np.ndarray | None = None
    kernel: str = "lanes"

    def amplitudes(self, raw: np.ndarray) -> np.ndarray:
        light = raw if self.dark is None else raw - self.dark
        amplitude = np.multiply(light, 1 / self.unit, dtype=np.float64 if light.dtype == np.float64 else np.float32)
        amplitude = np.sqrt(np.maximum(amplitude, 0, out=amplitude), out=amplitude).astype(np.float32, copy=False)
        np.copyto(amplitude, UNUSABLE, where=~(self.mask & recorded(raw)))
        return amplitude


@dataclass(frozen=True, eq=False)
class TileData:
    tile: Tile
    frames: Frames
    kernel_name: str
    power: np.ndarray  # (frame,) sum of squared amplitudes over usable pixels
    flaws: tuple[int, int]  # how many unmasked values were missing, and how many negative

    @property
    def kernel(self) -> Kernel:
        return load_kernel(self.kernel_name)

    @property
    def centres(self) -> np.ndarray:
        """(frame, 2) of the windows, in the whole object's pixels."""
        return self.tile.corner + self.tile.origin + np.array(self.frames.optics.shape) // 2

    def __sizeof__(self) -> int:
        # Dask places tasks by the size of their inputs.
        return self.frames.amplitude.nbytes


def recorded(raw: np.ndarray) -> np.ndarray:
    """False where a value is no measurement: not finite, or the all-ones mark of photon counters."""
    if raw.dtype.kind == "f":
        return np.isfinite(raw)
    if raw.dtype.itemsize >= 2:
        return raw < min(np.iinfo(raw.dtype).max, 2**32 - 1)
    return np.broadcast_to(True, raw.shape)


def load_tile(tile: Tile, read: Read, detector: Detector) -> TileData:
    raw, kernel = read(), load_kernel(detector.kernel)
    one = kernel.pack(detector.amplitudes(raw[:1]), detector.optics)
    packed, power = np.empty((len(raw), *one.shape[1:]), np.float32), np.empty(len(raw))
    missing = negative = 0
    batch = max(1, 2**17 // raw[0].size)  # stays in the cache
    for first in range(0, len(raw), batch):
        part = slice(first, first + batch)
        amplitude = detector.amplitudes(raw[part])
        missing += int(np.count_nonzero(amplitude < 0) - len(amplitude) * np.count_nonzero(~detector.mask))
        negative += int(np.count_nonzero((raw[part] < 0) & (amplitude == 0)))
        packed[part] = kernel.pack(amplitude, detector.optics)
        power[part] = np.square(np.maximum(amplitude, 0, out=amplitude), out=amplitude).sum((1, 2))
    frames = Frames(detector.optics, packed, tile.corner, tile.shift)
    return TileData(tile, frames, detector.kernel, power, (missing, negative))
