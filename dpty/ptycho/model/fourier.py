"""Operations on waves (..., y, x) that are products in Fourier space: shifts and Fresnel propagation."""

from __future__ import annotations

import math
from types import ModuleType

import numpy as np

from dpty.maths.arrays import Array, array_namespace, fft_of

IMAGE_AXES = (-2, -1)


def frequencies(shape: tuple[int, ...], xp: ModuleType = np) -> tuple[Array, Array]:
    """Return ky as a column and kx as a row, in cycles per pixel and in FFT order."""
    rows, columns = shape[-2:]
    return xp.fft.fftfreq(rows)[:, None], xp.fft.fftfreq(columns)[None, :]


def filtered(wave: Array, response: Array) -> Array:
    """Return `wave` with its spectrum multiplied by `response` (..., y, x), which is in FFT order."""
    fft = fft_of(wave)
    spectrum = fft.fftn(wave, axes=IMAGE_AXES)
    return fft.ifftn(spectrum * array_namespace(wave).asarray(response), axes=IMAGE_AXES)


def fresnel_transfer(shape: tuple[int, int], pixel: np.ndarray, wavelength: float, distance: float) -> np.ndarray:
    """Return the response exp(-i pi wavelength distance k^2) of free space. All lengths share one unit."""
    ky = np.fft.fftfreq(shape[0], pixel[0])[:, None]
    kx = np.fft.fftfreq(shape[1], pixel[1])
    return np.exp(-1j * np.pi * wavelength * distance * (ky**2 + kx**2)).astype(np.complex64)


def shift_ramp(shape: tuple[int, int], shift: Array, xp: ModuleType) -> Array:
    """Return the responses exp(-2 pi i shift . k) (..., y, x), which move a wave by `shift` (..., 2) pixels."""
    ky, kx = frequencies(shape, xp)
    shift = xp.asarray(shift)[..., None, None]
    along_y = xp.exp(-2j * math.pi * shift[..., 0, :, :] * ky).astype(np.complex64)
    along_x = xp.exp(-2j * math.pi * shift[..., 1, :, :] * kx).astype(np.complex64)
    return along_y * along_x


def shift_gradient(wave: Array, correction: Array) -> Array:
    """Return the derivatives (frame, 2) of a loss by shifts of `wave` (mode, frame, y, x) along y and x, per pixel.

    `correction` is minus the derivative of the loss by the conjugate of `wave`.
    """
    xp = array_namespace(wave)
    wave_spectrum = fft_of(wave).fftn(wave, axes=IMAGE_AXES, norm="ortho")
    correction_spectrum = fft_of(wave).fftn(correction, axes=IMAGE_AXES, norm="ortho")
    quadrature = xp.imag(xp.conj(correction_spectrum) * wave_spectrum)
    moments = [xp.sum(k * quadrature, axis=(0, 2, 3)) for k in frequencies(wave.shape, xp)]
    return -4 * math.pi * xp.stack(moments, axis=1)


def phase_factor(phase: np.ndarray) -> np.ndarray:
    """Return exp(i phase) as complex64. NumPy's real sines and cosines are vectorised, and its complex exp is not."""
    factor = np.empty(phase.shape, np.complex64)
    np.cos(phase, out=factor.real)
    np.sin(phase, out=factor.imag)
    return factor
