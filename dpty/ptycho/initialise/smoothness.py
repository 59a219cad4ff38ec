"""Finds the weights of the smoothness prior from the sample itself, so that it damps only what the noise has drowned.

This is the evidence rule of MacKay, Neural Comput. 4, 415 (1992): at the right weight, the penalty equals the noise's
variance times the number of unknowns that the data determine. So real fine detail keeps the weight low.
That rule is blind to a faint crystal, whose few Bragg peaks stand far above the noise. Those set a limit of their own.

A "stiffness" here is the penalty's curvature along the finest detail, over the light on a pixel of the object.
"""

from __future__ import annotations

import numpy as np
from scipy import fft

from dpty.ptycho.data.loading import TileData
from dpty.ptycho.model import probes
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.fourier import frequencies
from dpty.ptycho.model.parameters import Parameters
from dpty.ptycho.model.prior import INNER, Smoothness, detail, detail_response

# The loss's own curvature along fine detail, in the same unit. Far-field scans have 0.2 to 0.4 within their aperture.
FINE_TRANSFER = 0.25
FIRST_STIFFNESS = 1.0  # before the object has detail to go by. It halves detail with a period of 6 pixels
MOST_STIFFNESS = 2.5  # halves a period of 8 pixels. With more, the descent would be slow
# With more counts than these on a pixel of the object, the prior fades. Noise is then too faint for damping to gain
# much, while a crystal's finer spacings would lose some of their contrast. What is left still calms the unlit rim.
AMPLE_COUNTS = 4000
# A Bragg peak has this many times the median power of its ring of frequencies. Noise alone reaches about 20.
BRAGG_PEAK = 35.0
RINGS = 32  # out to the highest frequency. Within wider ones, the slope of the spectrum would pass for peaks
FAINTEST_RING = 0.1  # of the brightest. Beyond what the frames resolve, a ring holds only uneven leftovers
MOST_BRAGG_LOSS = 0.05  # of a peak's contrast
ITERATIONS = 12  # each leaves at most half of the error in the stiffness's logarithm
FREQUENCIES = (np.arange(32) + 0.5) / 64  # along each axis, over which the determined unknowns are counted


def first_smoothness(data: TileData, parameters: Parameters, noise: DetectorNoise) -> Smoothness:
    """Return the prior for a fit whose object has no detail yet."""
    return _prior(FIRST_STIFFNESS, FIRST_STIFFNESS, _light(data, parameters), parameters, noise)


def smoothness_by_evidence(data: TileData, parameters: Parameters, noise: DetectorNoise, absorbs: bool) -> Smoothness:
    """Return the prior that suits the detail of a fitted object, which either `absorbs` or is a pure phase."""
    light = _light(data, parameters)
    noise_of_pixel = noise.loss / np.average(light, weights=light)

    def power_of_detail(image: np.ndarray) -> float:
        return float(np.average(np.abs(detail(image)) ** 2, weights=light[INNER]) / noise_of_pixel)

    in_amplitude = power_of_detail(np.abs(parameters.object))
    limit = _limit_by_bragg_peaks(parameters.object, light)
    of_phase = min(_stiffness(power_of_detail(parameters.object) - in_amplitude), limit)
    of_amplitude = min(_stiffness(in_amplitude), limit) if absorbs else 0.0
    # The first weight acts on the amplitude too, so it must not exceed what that allows.
    return _prior(min(of_phase, of_amplitude) if absorbs else of_phase, of_amplitude, light, parameters, noise)


def _stiffness(power: float) -> float:
    """Return the stiffness for one real image, whose detail has this `power` over the noise of a pixel."""
    response = detail_response(FREQUENCIES[:, None], FREQUENCIES) ** 2
    stiffness = MOST_STIFFNESS
    for _ in range(ITERATIONS):
        determined = float(np.mean(FINE_TRANSFER / (FINE_TRANSFER + stiffness * response)))
        # The geometric mean of the old value and the rule's, since the rule's alone would swing to and fro.
        stiffness = (stiffness * determined / max(power, 1e-30)) ** 0.5
    return min(stiffness, MOST_STIFFNESS)


def _limit_by_bragg_peaks(obj: np.ndarray, light: np.ndarray) -> float:
    """Return the most stiffness that spares the peaks in an object's spectrum. Damping hides none from this search."""
    power = np.abs(fft.fft2(detail(obj) * light[INNER])) ** 2
    ky, kx = frequencies(power.shape)
    ring = np.minimum(2 * RINGS * np.hypot(ky, kx), RINGS).astype(np.uint8)
    by_ring = (power[ring == number] for number in range(RINGS + 1))
    usual = np.array([np.median(values) if len(values) else 0.0 for values in by_ring])
    is_peak = power > BRAGG_PEAK * np.maximum(usual, FAINTEST_RING * usual.max())[ring]
    response = float((detail_response(ky, kx) ** 2)[is_peak].max(initial=0.0))
    return MOST_BRAGG_LOSS * FINE_TRANSFER / response if response else np.inf


def _prior(
    of_phase: float, of_amplitude: float, light: np.ndarray, parameters: Parameters, noise: DetectorNoise
) -> Smoothness:
    """Return the weights that give the phase and the amplitude these stiffnesses, less their fading."""
    typical_light = float(np.average(light, weights=light))
    fading = 1 / (1 + typical_light / (AMPLE_COUNTS * noise.gain))
    to_weight = fading * typical_light / float(probes.brightness(parameters.probe).sum())
    return Smoothness(of_phase * to_weight, max(of_amplitude - of_phase, 0.0) * to_weight)


def _light(data: TileData, parameters: Parameters) -> np.ndarray:
    """Return the intensity (y, x) that all frames together cast on the object."""
    return data.tile.stamped(probes.brightness(parameters.probe), data.tile.corner)
