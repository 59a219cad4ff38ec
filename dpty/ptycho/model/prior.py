"""The prior that the object is smooth, which keeps the likelihood from fitting the noise of a low dose.

    penalty = ||probe||^2 (weight ||detail(object)||^2 + amplitude_weight ||detail(|object|)||^2)

The detail of an image is the image less its blurred self. That spares the coarse phase, which the frames hardly show
and which any firmer hold would flatten. The second term is for samples that absorb less than they shift the phase, as
most do. The probe's power makes the penalty blind to a factor that moves between object and probe, as the frames are.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.parameters import Parameters

# Pixels, of a binomial blur. With less, the penalty would rise so steeply towards the finest detail that the descent
# slows down. With more, it would level off before the noise does.
REACH = 2
INNER = np.s_[..., REACH:-REACH, REACH:-REACH]  # the pixels of an image that have a `detail`


class Smoothness(NamedTuple):
    """The prior. Its two weights have no unit."""

    weight: float
    amplitude_weight: float = 0.0


class Penalty(NamedTuple):
    """The penalty of one patch, and its corrections in the sense of `forward`."""

    loss: float
    of_object: np.ndarray
    of_probe: np.ndarray


def smoothness_penalty(prior: Smoothness, parameters: Parameters, ownership: np.ndarray | None = None) -> Penalty:
    """Return the penalty of a patch. `ownership` (y, x) is the share of each pixel that counts for this patch."""
    obj, probe = parameters.object, parameters.probe
    roughness, of_object = _roughness(obj, prior.weight, ownership)
    if prior.amplitude_weight:
        amplitude = np.abs(obj)
        amplitude_roughness, of_amplitude = _roughness(amplitude, prior.amplitude_weight, ownership)
        roughness += amplitude_roughness
        of_object += obj * (of_amplitude / (amplitude + np.float32(1e-20)))
    power = float(np.vdot(probe, probe).real)
    return Penalty(power * roughness, of_object * np.float32(power), probe * np.float32(-roughness))


def inner_ownership(ownership: np.ndarray) -> np.ndarray:
    """Return the share (y, x) of each pixel's penalty that is a patch's, given its share of the pixel itself.

    A patch cannot find the detail of its outermost pixels, so its neighbours count those in full.
    """
    return ndimage.maximum_filter(ownership, 2 * REACH + 1)


def detail(image: np.ndarray) -> np.ndarray:
    """Return an image (..., y, x) less its blurred self, on its INNER pixels."""
    blurred = image
    for _ in range(2 * REACH):
        blurred = blurred[..., 1:, :] + blurred[..., :-1, :]
        blurred = blurred[..., 1:] + blurred[..., :-1]
    return image[INNER] - blurred * np.float32(16.0**-REACH)


def detail_response(ky: np.ndarray, kx: np.ndarray) -> np.ndarray:
    """Return the factor by which `detail` scales each spatial frequency, in cycles per pixel."""
    return 1 - (np.cos(np.pi * ky) * np.cos(np.pi * kx)) ** (2 * REACH)


def with_damped_scattering(modelled: np.ndarray, mean_frame: np.ndarray, noise: DetectorNoise) -> np.ndarray:
    """Return modelled frames (frame, ky, kx) raised to the scan's mean in the pixels that hardly ever see a count.

    The detail that the prior damps still scatters a few counts there. Their absence from the model is no misfit.
    """
    shortfall = np.maximum(mean_frame - modelled.mean(0), 0)
    return modelled + np.where(mean_frame < noise.floor, shortfall, 0).astype(np.float32)


def _roughness(image: np.ndarray, weight: float, ownership: np.ndarray | None) -> tuple[float, np.ndarray]:
    """Return weight ||detail(image)||^2, and the image's correction."""
    found = detail(image)
    weighted = found * (np.float32(weight) if ownership is None else weight * ownership[INNER])
    # The filter is symmetric, so with a wide enough rim of zeros it is its own adjoint.
    padded = np.zeros((*image.shape[:-2], *(size + 2 * REACH for size in image.shape[-2:])), image.dtype)
    np.negative(weighted, out=padded[INNER][INNER])
    return float(np.vdot(found, weighted).real), detail(padded)
