"""What independent halves of the data say of an image.

At a low dose a frame is nearly all noise, and a wrong image fits it about as well as the right one. But the gradient of
the likelihood by the object adds up all the frames that see a pixel, so that their noise averages out and their errors
do not. On a patch of the scan, the data are halved in several ways, and each half gives its gradient:

- Neighbouring frames go to opposite halves. They share their errors, so the difference of the gradients is the noise,
  whatever the detector.
- The sum of the gradients is a change that both halves ask for, which shows an unfinished or a biased fit.
- The detector is cut into left and right, top and bottom, and inside and outside. With a wrong probe, geometry or
  orientation these halves see different images, and pull in opposite directions.

Each is compared with the gradient at a blank object, which is all that the frames say of the sample. The noise is taken
off the powers, and each ring of spatial frequency counts by its Wiener weight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft

from dpty.ptycho.backends.interface import ceiling_of
from dpty.ptycho.data.loading import Scan, TileData, load_tile
from dpty.ptycho.initialise.survey import Survey
from dpty.ptycho.model import probes
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.interaction import as_slices
from dpty.ptycho.model.noise import Poisson
from dpty.ptycho.model.parameters import FrameParameters, Parameters, SharedParameters, TileParameters
from dpty.ptycho.tiles import lay_out_in, least, make_tiles, split

# The patch has this many pixels in its frames, which bounds its time and memory, but enough frames to overlap.
# Where the frames vary by much more than their noise, fewer of them tell as much.
PATCH_PIXELS = 2**23
LEAST_FRAMES = 36
MOST_FRAMES = 1024
FEWEST_USEFUL_FRAMES = 8  # in a whole scan. With fewer, a half has no overlap at all
RINGS = 16  # out to the highest frequency. More would leave their weights to chance


class Halves(NamedTuple):
    """Amplitudes, as shares of all that the frames say of the sample, and at most 1."""

    noise: float
    bias: float  # the change that both halves of the frames ask for
    discord: float  # between halves of the detector


class Solution(NamedTuple):
    """The finished parameters of a whole scan, in the detector's unit."""

    read_object: Callable[[tuple[slice, ...]], np.ndarray]  # given the rows and columns of a box
    extent: tuple[int, int]
    shared: SharedParameters
    per_frame: FrameParameters
    corner: np.ndarray  # (frame, 2) with the refinement
    used: np.ndarray  # (frame,)


def compare_halves(
    scan: Scan,
    survey: Survey,
    model: ForwardModel,
    backend: str,
    noise: DetectorNoise,
    solution: Solution,
    blank_misfit: float,
) -> Halves | None:
    """Return what the halves of a patch say of the solution, or None if the scan has too few frames to halve.

    `blank_misfit` is the frames' variance over that of their noise.
    """
    if solution.used.sum() < FEWEST_USEFUL_FRAMES:
        return None
    count = np.clip(PATCH_PIXELS / solution.shared.probe.size / max(blank_misfit / 2, 1), LEAST_FRAMES, MOST_FRAMES)
    data, parameters = _load_patch(scan, survey, backend, solution, int(count))
    model = model.with_noise(Poisson(noise.floor))
    every = np.arange(len(data.power))
    masked = np.empty_like(data.frames.amplitude)

    def gradient(
        order: np.ndarray = every, pixels: np.ndarray | None = None, at: Parameters = parameters
    ) -> np.ndarray:
        frames = data.frames
        if pixels is not None:
            packed = data.backend.pack(pixels[None].astype(np.float32), scan.geometry)
            frames = frames._replace(amplitude=np.minimum(frames.amplitude, ceiling_of(packed > 0), out=masked))
        return as_slices(data.backend.gradient(model, frames, at, order).correction.object).sum(0)

    one, other = (gradient(half) for half in _interleaved(data.tile.placement.exact))
    both = one + other
    differences = [2 * gradient(pixels=half) - both for half in _detector_halves(survey.mean_frame)]
    light = data.tile.stamped(probes.brightness(parameters.probe), data.tile.corner)
    level = math.sqrt(np.average((np.abs(as_slices(parameters.object)) ** 2).mean(0), weights=light))
    blank = gradient(at=parameters.with_object(np.full_like(parameters.object, level)))

    noise_power = _ring_powers(one - other)
    signal = _ring_powers(blank) - noise_power
    weight = (np.maximum(signal, 0) / (signal + noise_power + 1e-300)) ** 2

    if not weight.any():
        return Halves(noise=1.0, bias=0.0, discord=0.0)

    def share(power: np.ndarray) -> float:
        return math.sqrt(np.clip(weight @ power / (weight @ signal), 0, 1))

    return Halves(
        noise=share(noise_power),
        bias=share(_ring_powers(both) - noise_power),
        discord=max(share(_ring_powers(difference) - noise_power) for difference in differences),
    )


def _load_patch(
    scan: Scan, survey: Survey, backend: str, solution: Solution, count: int
) -> tuple[TileData, Parameters]:
    """Return `count` used frames around the place where the sample has structure, with their parameters."""
    used = np.flatnonzero(solution.used)
    distance = np.abs(scan.position - survey.lively_place).max(1)[used]
    chosen = np.sort(used[least(distance, count)])

    window = scan.geometry.shape
    first = np.maximum(np.floor(solution.corner[chosen].min(0)).astype(int), 0)
    last = np.minimum(np.ceil(solution.corner[chosen].max(0)).astype(int) + window, solution.extent)
    obj = solution.read_object(tuple(map(slice, first, last)))
    corner = np.clip(solution.corner[chosen] - first, 0, last - first - window)
    # With so wide a margin, the tile's patch is all of `obj`.
    (tile,) = make_tiles(lay_out_in(corner, window, obj.shape[-2:], None, margin=max(obj.shape)), 1)
    data = load_tile(tile, [scan.frames(chosen)], survey.detector, scan.geometry, backend)
    per_frame = replace(solution.per_frame.of_frames(chosen), position_offset=None, outlier=None)
    return data, Parameters(solution.shared, TileParameters(obj, per_frame))


def _interleaved(position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the indices of two halves of the positions (frame, 2), each with one of every two neighbours."""
    pairs = split(position, len(position) // 2)
    lots = np.random.default_rng(0).integers(2, size=len(pairs))
    one = np.sort([pair[lot] for pair, lot in zip(pairs, lots, strict=True)])
    return one, np.setdiff1d(np.arange(len(position)), one)


def _detector_halves(mean_frame: np.ndarray) -> list[np.ndarray]:
    """Return the top, the left and the inner part (ky, kx) of the detector, each of which gets half of the light."""
    indices = np.indices(mean_frame.shape)
    y, x = indices[0], indices[1]
    radius = np.hypot(y - np.average(y, weights=mean_frame), x - np.average(x, weights=mean_frame))
    return [
        place < float(np.quantile(place, 0.5, weights=mean_frame, method="inverted_cdf")) for place in (y, x, radius)
    ]


def _ring_powers(image: np.ndarray) -> np.ndarray:
    radius = np.hypot(fft.fftfreq(len(image))[:, None], fft.fftfreq(image.shape[1]))
    ring = np.minimum(2 * RINGS * radius, RINGS).astype(int)
    return np.bincount(ring.ravel(), np.abs(fft.fft2(image), dtype=float).ravel() ** 2)
