"""The figures of merit of the phase-retrieval literature. All take arrays, and return a ratio of 2-norms."""

import numpy as np

from dpty.maths.metrics import relative_error

__all__ = ["aligned_error", "noise_to_signal", "relative_error", "relative_residual"]


def aligned_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    """RE2: ||truth - c estimate|| / ||truth|| at the best global phase c."""
    truth, estimate = np.asarray(truth, complex), np.asarray(estimate, complex)
    return _ratio(truth - np.exp(1j * np.angle(np.vdot(estimate, truth))) * estimate, truth)


def relative_residual(measured: np.ndarray, modelled: np.ndarray) -> float:
    """RR: ||b - |A g||| / ||b||, from measured and modelled intensities."""
    return _ratio(_amplitude(measured) - _amplitude(modelled), _amplitude(measured))


def noise_to_signal(measured: np.ndarray, noiseless: np.ndarray) -> float:
    """NSR: ||b - |A f||| / ||A f||, from measured and noiseless intensities."""
    return relative_residual(noiseless, measured)


def _amplitude(intensity: np.ndarray) -> np.ndarray:
    return np.sqrt(np.maximum(np.asarray(intensity, float), 0))


def _ratio(above: np.ndarray, below: np.ndarray) -> float:
    return float(np.linalg.norm(above) / np.linalg.norm(below))
