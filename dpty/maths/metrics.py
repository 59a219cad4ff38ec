"""Errors against a known truth, blind to what intensities cannot tell."""

from __future__ import annotations

import numpy as np
from scipy import fft, optimize


def scaled_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """||truth - a estimate|| / ||truth|| at the best complex a."""
    truth, estimate = np.asarray(truth, complex), np.asarray(estimate, complex)
    scale = np.vdot(estimate, truth) / max(np.vdot(estimate, estimate).real, 1e-300)
    return float(np.linalg.norm(truth - scale * estimate) / np.linalg.norm(truth))


def relative_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """RE: ||truth - a exp(i k.r) estimate|| / ||truth|| of two images, at the best complex a and phase slope k."""
    truth, estimate = np.asarray(truth, complex), np.asarray(estimate, complex)
    slope = spectral_peak(truth * estimate.conj())
    down, across = (np.exp(1j * k * np.arange(size)) for k, size in zip(slope, truth.shape, strict=True))
    return scaled_error(truth, estimate * down[:, None] * across)


def spectral_peak(image: np.ndarray) -> np.ndarray:
    """The (2,) k, in radians per pixel, that maximises |sum of image exp(-i k.r)|."""
    padded = [fft.next_fast_len(2 * size) for size in image.shape]
    peak = np.unravel_index(np.abs(fft.fft2(image.astype(np.complex64), padded)).argmax(), padded)
    start = np.array([2 * np.pi * fft.fftfreq(size)[index] for size, index in zip(padded, peak, strict=True)])
    y, x = ((np.arange(size) - size / 2) / size for size in image.shape)
    image = image / (np.abs(image).sum() + 1e-300)

    def loss(turns: np.ndarray) -> tuple[float, np.ndarray]:
        down, across = np.exp(-1j * turns[0] * y), np.exp(-1j * turns[1] * x)
        rows = image @ across
        total, slopes = down @ rows, np.array([(down * y) @ rows, down @ image @ (across * x)])
        return -(abs(total) ** 2), -2 * (total.conj() * slopes).imag

    near = optimize.minimize(loss, start * image.shape, jac=True, method="BFGS", options={"gtol": 1e-7}).x
    # The top is too flat to find from its height alone.
    top = optimize.root(lambda turns: loss(turns)[1], near).x
    return (top if loss(top)[0] <= loss(near)[0] + 1e-12 else near) / image.shape
