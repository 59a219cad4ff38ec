"""The two levels with which a residual is compared: the shot noise, and the signal from the sample."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

# The variance of sqrt(n) is tabulated for these mean counts. Below them it is zero for all purposes, and above them
# it is within 0.4% of its limit, 1/4.
TABULATED_MEANS = np.geomspace(1e-6, 100, 200)
# Sums over the Poisson distribution stop at this count, ten standard deviations above the largest tabulated mean.
MAX_COUNT = 200
NOISE_SAMPLING = 4  # the noise hardly differs from frame to frame, so one in this many tells it


class NoiseEstimate(NamedTuple):
    """Noise and signal, both as relative rms amplitudes, which is how the residual is measured."""

    floor: float  # the residual that shot noise alone leaves, if the frames count photons or electrons
    contrast: float  # how much the frames differ from their mean, which is all that they tell about the sample


def estimate_noise(intensity: np.ndarray) -> NoiseEstimate:
    """Return the noise floor and the contrast of the modelled intensities (frame, usable pixel), in counts.

    With modelled amplitudes a = sqrt(intensity) and Poisson counts n,

        floor^2 = <Var sqrt(n)> / (<a^2> + <Var sqrt(n)>)
        contrast^2 = <variance of a over the frames> / <a^2>

    where <> is the mean over all pixels.
    """
    amplitude = np.sqrt(intensity, dtype=float)
    noise_power = _amplitude_variance(amplitude[::NOISE_SAMPLING]).mean()
    model_power = (amplitude**2).mean()
    floor = np.sqrt(noise_power / (model_power + noise_power))
    contrast = np.sqrt(amplitude.var(axis=0).mean() / model_power)
    return NoiseEstimate(float(floor), float(contrast))


def _amplitude_variance(amplitude: np.ndarray) -> np.ndarray:
    """Return Var sqrt(n) for Poisson counts n whose square root has the mean `amplitude`.

    A least-squares fit to amplitudes tends to the mean of sqrt(n), and leaves its variance as the residual. That
    variance is 1/4 at high counts, and less at low counts.
    """
    count = np.arange(MAX_COUNT)[:, None]
    probability = np.exp(count * np.log(TABULATED_MEANS) - TABULATED_MEANS - special.gammaln(count + 1))
    mean_amplitude = (probability * np.sqrt(count)).sum(axis=0)
    return np.interp(amplitude, mean_amplitude, TABULATED_MEANS - mean_amplitude**2)
