"""The figures of merit of the phase-retrieval literature. All take arrays, and return a ratio of 2-norms."""

import numpy as np

from dpty.errors import InputError
from dpty.maths import metrics as _maths

__all__ = ["aligned_error", "noise_to_signal", "relative_error", "relative_residual"]


def relative_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """RE: ||truth - a exp(i k.r) estimate|| / ||truth|| of two images, at the best complex a and phase slope k."""
    truth, estimate = _alike(truth, estimate, complex)
    if truth.ndim != 2:
        raise InputError(f"relative_error compares images, not arrays of shape {truth.shape}. Use aligned_error.")
    return _maths.relative_error(truth, estimate)


def aligned_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """RE2: ||truth - c estimate|| / ||truth|| at the best global phase c."""
    truth, estimate = _alike(truth, estimate, complex)
    return _ratio(truth - np.exp(1j * np.angle(np.vdot(estimate, truth))) * estimate, truth)


def relative_residual(measured: np.ndarray, modelled: np.ndarray) -> float:
    """RR: ||b - |A g||| / ||b||, from measured and modelled intensities."""
    wanted, found = (np.sqrt(np.maximum(one, 0)) for one in _alike(measured, modelled, float))
    return _ratio(wanted - found, wanted)


def noise_to_signal(measured: np.ndarray, noiseless: np.ndarray) -> float:
    """NSR: ||b - |A f||| / ||A f||, from measured and noiseless intensities."""
    return relative_residual(noiseless, measured)


def _alike(first: np.ndarray, second: np.ndarray, dtype: type) -> tuple[np.ndarray, np.ndarray]:
    if np.shape(first) != np.shape(second):
        raise InputError(f"The arrays have shapes {np.shape(first)} and {np.shape(second)}. Give them the same shape.")
    return np.asarray(first, dtype), np.asarray(second, dtype)


def _ratio(above: np.ndarray, below: np.ndarray) -> float:
    return float(np.linalg.norm(above) / np.linalg.norm(below))
