"""How much a detector's readings scatter, as estimated from the frames themselves.

A pixel that is expected to read M scatters with the variance gain * M + read_noise^2. A photon counter has a gain of
one count and no read noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

# In photons, added to model and data in Poisson's likelihood. With much less, one count in a pixel that the model holds
# dark makes a wild gradient. With much more, the dim pixels count for less than they should. Any floor is unbiased.
POISSON_FLOOR = 0.1
INSPECTED_PIXELS = 2**18  # in the frames from which the noise and the misfit are estimated, to about 1%
LEAST_INSPECTED_FRAMES = 8
LEVELS = 14  # into which pixels are sorted by their brightness. They resolve the curve, and each stays well filled
MIN_PAIRS = 200  # of pixels at one level; the variance of fewer is too uncertain
# Whole numbers whose variance is within these factors of their mean are taken for counts. A fit with many unknowns
# takes up to half of the noise away, and a model's errors add to it.
COUNTING_RATIOS = (0.4, 1.8)


class DetectorNoise(NamedTuple):
    """The noise of a detector, in the unit of the frames that it was estimated from."""

    gain: float  # the reading of one photon or electron
    read_noise: float = 0.0  # rms
    counts: bool = False  # the readings are counts, so the gain is known and not estimated

    @property
    def floor(self) -> float:
        """The intensity that Poisson's likelihood adds to model and data, so that it has the read noise's variance."""
        return POISSON_FLOOR * self.gain + self.read_noise**2 / self.gain

    @property
    def loss(self) -> float:
        """The mean loss that this noise leaves in a well-lit pixel, under the amplitude loss and under Poisson's."""
        return self.gain / 4

    def variance(self, expected: np.ndarray) -> np.ndarray:
        return self.gain * expected + self.read_noise**2

    def scaled(self, factor: float) -> DetectorNoise:
        """Return the same noise for frames that are multiplied by `factor`."""
        return self._replace(gain=self.gain * factor, read_noise=self.read_noise * factor)


def inspected_frames(frames: int, pixels: int) -> np.ndarray:
    """Return the indices of enough of the `frames`, each of `pixels`, to estimate the noise from."""
    count = min(frames, max(LEAST_INSPECTED_FRAMES, INSPECTED_PIXELS // pixels))
    return np.linspace(0, frames - 1, count).astype(int)


def estimate_noise(measured: np.ndarray, modelled: np.ndarray, count: float | None) -> DetectorNoise:
    """Return the noise of frames, given a model of them that need not be good.

    Noise is independent from pixel to pixel, while a model's errors are as smooth as the frames are. So the noise shows
    in the differences between the residuals of neighbouring pixels. What remains there of the errors grows as the
    square of the intensity, and is fitted beside the noise.

    Parameters
    ----------
    measured
        Intensities (frame, ky, kx) with their negative values kept, and NaN where they are unusable.
    modelled
        The expected intensities, of the same shape.
    count
        The intensity of one count, if the frames hold whole numbers.
    """
    level, variance = _variance_by_level(measured, modelled)
    if not len(level):
        return DetectorNoise(count or float(np.nanmean(measured)), counts=count is not None)
    ratio = float((variance / level).min())
    if count is not None and COUNTING_RATIOS[0] < ratio / count < COUNTING_RATIOS[1]:
        return DetectorNoise(count, counts=True)

    from scipy.optimize import nnls  # slow to import, and a photon counter does without it

    terms = np.column_stack([np.ones(len(level)), level, level**2]) / variance[:, None]
    norms = np.linalg.norm(terms, axis=0)
    read_variance, gain, _ = nnls(terms / norms, np.ones(len(level)))[0] / norms
    # With no level at which shot noise stands out, the gain is known only to be less than the lowest ratio.
    return DetectorNoise(max(float(gain), ratio / 4), float(np.sqrt(read_variance)))


def misfit_over_noise(measured: np.ndarray, modelled: np.ndarray, noise: DetectorNoise) -> np.ndarray:
    """Return each frame's chi-square (Pearson's) over what noise alone would give: about 1 for a right model.

    The arguments are those of `estimate_noise`. Pixels count by how much they can tell, so dark ones count little.
    """
    if noise.read_noise:
        # The solvers see negative readings as 0, which lifts a dark pixel by this much, and a bright one not at all.
        lift = noise.read_noise / np.sqrt(2 * np.pi)
        modelled = np.maximum(modelled - lift * np.exp(np.minimum(lift - modelled, 0) / noise.read_noise), 0)
    expected = noise.variance(modelled)
    weight = np.where(np.isnan(measured), 0, 1 / (expected + POISSON_FLOOR * noise.gain**2))
    observed = np.nan_to_num(measured - modelled) ** 2
    return (weight * observed).sum((1, 2)) / np.maximum((weight * expected).sum((1, 2)), 1e-30)


def _variance_by_level(measured: np.ndarray, modelled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean intensity and the variance of the pixels at each level of brightness that has enough of them."""
    width = measured.shape[-1] // 2 * 2
    left, right = np.s_[..., 0:width:2], np.s_[..., 1:width:2]
    residual = measured - modelled
    squared_difference = (residual[left] - residual[right]).ravel() ** 2 / 2
    usable = ~np.isnan(squared_difference)
    # Sorted by the model, since sorting by the readings would sort by their noise.
    expected = (modelled[left] + modelled[right]).ravel()[usable] / 2
    reading = (measured[left] + measured[right]).ravel()[usable] / 2
    if len(expected) < MIN_PAIRS:
        return np.zeros(0), np.zeros(0)

    octaves = np.log2(np.maximum(expected, 1e-3 * expected.mean() + 1e-30))
    index = ((octaves - octaves.min()) * (LEVELS / (np.ptp(octaves) + 1e-3))).astype(int)
    pairs = np.maximum(np.bincount(index), 1)
    level = np.maximum(np.bincount(index, reading) / pairs, 1e-9 * expected.mean())
    variance = np.bincount(index, squared_difference[usable]) / pairs
    # In the dark, what counts is the number of pairs that hold anything at all.
    known = (np.bincount(index, squared_difference[usable] > 0) >= MIN_PAIRS) & (level > 0)
    return level[known], variance[known]
