"""Tells a reconstructed object from its twin by the physics of matter.

The twin is the object conjugated and turned by half a circle, and it fits far-field frames equally well. But matter
absorbs, and its phase has a known sign: negative for X-rays, and positive for electrons and light. Turning a right
image into its twin is much worse than leaving a doubt, so the thresholds here are high.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
from scipy import fft, ndimage

MIN_PIXELS = 24**2
MAX_SIDE = 384  # only the middle of a larger object is judged, which bounds the time to a few hundredths of a second
GRAIN = 1.0  # pixels; finer detail is mostly noise
# Detail coarser than these widths, in pixels, is left out in turn: a reconstruction knows it least. All must agree.
SCALES = (4.0, 10.0)
# Unrelated amplitudes and phases reach about 4 standard deviations, and artefacts can be significant but are faint.
MIN_SIGNIFICANCE = 6.0
MIN_CORRELATION = 0.3
MIN_UNBLURRED = 0.5  # of the absorption's norm; true absorption keeps about this much beside the blur
# Matter shifts the phase at least about as much as it absorbs. A fainter phase may be a mask's edges out of focus.
MIN_PHASE_TO_ABSORPTION = 0.8
MIN_SKEWNESS = 1.0  # atoms reach 1.5 to 2, and a porous solid reaches 0.9 with the wrong sign
MIN_PEAK_SIGNIFICANCE = 4.5  # beyond a field without peaks. A lattice has few independent waves, and may reach only 5


class TwinEvidence(NamedTuple):
    """What an object says about its sense. Positive figures speak for it, and negative ones for its twin."""

    verdict: Literal["right", "twin", "unknown"]
    reason: Literal["absorption", "peaks", "none"]
    correlation: float  # of the absorption with the phase that matter has
    correlation_sigma: float
    skewness: float  # of the phase that matter has
    skewness_sigma: float


def twin_evidence(obj: np.ndarray, illuminated: np.ndarray, radiation: str) -> TwinEvidence:
    """Return whether an object looks like matter, or like its twin.

    Absorption decides if it follows the phase. If it does not, peaks decide: atoms and particles stand out of an
    empty ground. Pores stand out the other way, and they are common in what X-rays look at, so peaks do not decide
    for X-rays.

    Parameters
    ----------
    obj
        The complex object (y, x). Its phase may wrap, and may have any offset and slope.
    illuminated
        True where the object can be believed (y, x).
    radiation
        "electron", "light" or "x-ray".

    Returns
    -------
    TwinEvidence
    """
    if radiation not in ("electron", "light", "x-ray"):
        raise ValueError(f'The radiation must be "electron", "light" or "x-ray", not {radiation!r}.')
    lit = illuminated & np.isfinite(obj)
    if lit.any():
        box = tuple(_middle(np.flatnonzero(lit.any(1 - axis))) for axis in (0, 1))
        obj, lit = np.where(lit, obj, 0)[box].astype(np.complex64), lit[box]
    if lit.sum() < MIN_PIXELS or not obj.any():
        return TwinEvidence("unknown", "none", 0.0, 0.0, 0.0, 0.0)

    # The amplitude is taken first, since smoothing a steep phase would darken it.
    smoothed = _smoother(lit, GRAIN)
    amplitude = smoothed(np.abs(obj))
    absorption = -np.log(np.maximum(amplitude, 0.1 * amplitude[lit].mean()))
    phase = smoothed(_unwrapped_phase(obj, lit))
    matter = -phase if radiation == "x-ray" else phase
    inner = ndimage.binary_erosion(lit, iterations=3)
    # An object that is slightly out of focus has the phase's Laplacian in its amplitude, with either sign.
    blur = _standardised(ndimage.laplace(matter), inner)

    correlations, skews = [], []
    refracts = []
    for scale in SCALES:
        smoothed = _smoother(lit, scale)
        matter_detail = matter - smoothed(matter)
        absorption_detail = absorption - smoothed(absorption)
        standard_matter = _standardised(matter_detail, inner)
        first = _without(standard_matter, blur)
        second = _without(_standardised(absorption_detail, inner), blur)
        # If the blur explains nearly all of the amplitude, the little that is left must not count in full.
        second /= max(float(np.linalg.norm(second)), MIN_UNBLURRED)
        correlations.append(_correlation(_standardised(first, inner), second))
        least_phase = MIN_PHASE_TO_ABSORPTION * np.linalg.norm(absorption_detail * inner)
        refracts.append(np.linalg.norm(matter_detail * inner) >= least_phase)
        skews.append(_skewness(standard_matter, int(np.count_nonzero(inner))))
        if abs(correlations[-1][0]) < MIN_CORRELATION and abs(skews[-1][0]) < MIN_SKEWNESS:
            break  # the weakest figure counts, so no other scale could decide
    correlation, correlation_sigma = _agreed(correlations)
    skewness, skewness_sigma = _agreed(skews)
    figures = (correlation, correlation_sigma, skewness, skewness_sigma)

    if all(refracts) and abs(correlation) >= MIN_CORRELATION and abs(correlation_sigma) >= MIN_SIGNIFICANCE:
        return TwinEvidence("right" if correlation > 0 else "twin", "absorption", *figures)
    contradicted = correlation_sigma * np.sign(skewness) < -MIN_SIGNIFICANCE / 2
    peaked = abs(skewness) >= MIN_SKEWNESS and abs(skewness_sigma) >= MIN_PEAK_SIGNIFICANCE
    if all(refracts) and peaked and radiation != "x-ray" and not contradicted:
        return TwinEvidence("right" if skewness > 0 else "twin", "peaks", *figures)
    return TwinEvidence("unknown", "none", *figures)


def _middle(indices: np.ndarray) -> slice:
    """Return the span of the rising indices, cut to MAX_SIDE about its middle."""
    spare = max(indices[-1] + 1 - indices[0] - MAX_SIDE, 0) // 2
    return slice(indices[0] + spare, indices[-1] + 1 - spare)


def _unwrapped_phase(obj: np.ndarray, lit: np.ndarray) -> np.ndarray:
    """Return the phase whose differences best match the object's, less its mean slope.

    This is the least-squares method of Ghiglia and Romero (J. Opt. Soc. Am. A 11, 107, 1994).
    """
    source = np.zeros(obj.shape, np.float32)
    # Where the object is nearly opaque its phase is noise.
    dark = 0.1 * np.mean(np.abs(obj[lit]) ** 2)
    for image, total in ((obj, source), (obj.T, source.T)):
        product = image[1:] * image[:-1].conj()
        step = np.angle(product * product.sum().conj()) * np.minimum(np.abs(product) / dark, 1)
        total[:-1] += step
        total[1:] -= step
    down, across = (2 * np.cos(np.pi * np.arange(size) / size) - 2 for size in obj.shape)
    laplacian = (down[:, None] + across).astype(np.float32)
    laplacian[0, 0] = np.inf
    return np.asarray(fft.idctn(fft.dctn(source) / laplacian))


def _smoother(lit: np.ndarray, width: float) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function that gives an image's Gaussian average over its lit pixels."""
    # Cosines mirror the image at its edges. The cap keeps the response clear of subnormal numbers, which are slow.
    down, across = (np.minimum((np.pi * width * np.arange(size) / size) ** 2 / 2, 20) for size in lit.shape)
    response = np.outer(np.exp(-down).astype(np.float32), np.exp(-across).astype(np.float32))

    def blurred(image: np.ndarray) -> np.ndarray:
        return np.asarray(fft.idctn(fft.dctn(image) * response, overwrite_x=True))

    weight = 1.0 if lit.all() else np.maximum(blurred(lit.astype(np.float32)), 1e-3)
    return lambda image: blurred(image * lit) / weight


def _standardised(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Return the image with a mean of 0 and a norm of 1 inside, and zero elsewhere. Rounding errors give zero."""
    image = (image - float((image * inside).sum()) / max(int(np.count_nonzero(inside)), 1)) * inside
    norm = np.linalg.norm(image)
    return image / norm if norm > 1e-4 else np.zeros_like(image)


def _without(image: np.ndarray, unit: np.ndarray) -> np.ndarray:
    return image - unit * np.vdot(unit, image)


def _correlation(first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
    """Return the correlation of two standardised images, and that over its scatter when one of them is shifted."""
    shifted = fft.irfft2(fft.rfft2(first) * fft.rfft2(second).conj(), first.shape)
    area = max(np.count_nonzero(first), 1)
    return float(shifted[0, 0]), float(shifted[0, 0] / (np.sqrt((shifted**2).sum() / area) + 1e-12))


def _skewness(image: np.ndarray, area: int) -> tuple[float, float]:
    """Return the skewness of a standardised image, and that over its scatter for a Gaussian field like it."""
    skewness = np.vdot(image * image, image) * np.sqrt(area)
    autocorrelation = fft.irfft2(np.abs(fft.rfft2(image)) ** 2, image.shape)
    scatter = np.sqrt(6 * np.vdot(autocorrelation**2, np.abs(autocorrelation)) / max(area, 1))
    return float(skewness), float(skewness / (scatter + 1e-12))


def _agreed(figures: list[tuple[float, float]]) -> tuple[float, float]:
    """Return the least of the figures and the greatest of their significances, or zeros if their signs differ."""
    values, sigmas = np.transpose(figures)
    if values.min() * values.max() <= 0:
        return 0.0, 0.0
    return float(values[np.abs(values).argmin()]), float(sigmas[np.abs(sigmas).argmax()])
