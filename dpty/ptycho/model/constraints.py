"""What is known of object and probe beforehand. Solvers impose it after every round."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from dpty.ptycho.model.fourier import filtered
from dpty.ptycho.model.prior import Smoothness

# Of the iteration that smooths the object. The solver repeats it every round, so it need not converge in one.
SMOOTHING_STEPS = 8
SMOOTHING_STEP_DIVISOR = 5  # the iteration is stable above 4, which is half the squared norm of the image gradient
PURE_PHASE = (1.0, 1.0)  # the bounds on the amplitude of an object that does not absorb


@dataclass(frozen=True, eq=False)
class Constraints:
    fixed_probe: bool = False  # the probe is known, and no solver changes it
    support: np.ndarray | None = None  # (y, x): the probe is zero where this is false
    aperture: np.ndarray | None = None  # (ky, kx) in FFT order: the probe's spectrum is zero where this is false
    flat_probe: bool = False  # the probe's amplitude is the same all over its support
    unknown_region: np.ndarray | None = None  # (2, 2) first and past-the-last pixel; outside them the object is 1
    amplitude_bounds: tuple[float, float] | None = None  # on the object
    total_variation: float = 0.0  # its weight
    smoothness: Smoothness | None = None  # the `prior`, which only the likelihood follows

    def on_probe(self, probe: np.ndarray) -> np.ndarray:
        """Return the nearest probe (mode, y, x) that meets the constraints."""
        if self.fixed_probe:
            return probe
        if self.aperture is not None:
            probe = filtered(probe, self.aperture)
        inside = np.ones(probe.shape[1:], bool) if self.support is None else self.support
        if self.flat_probe:
            amplitude = np.sqrt((np.abs(probe) ** 2).sum(0))
            probe = probe * (amplitude[inside].mean() / (amplitude + np.float32(1e-20)))
        return probe * inside

    def on_variation(self, variation: np.ndarray) -> np.ndarray:
        """Return the probe's variation (component, y, x) within the support. A tilted beam may leave the aperture."""
        return variation if self.support is None else variation * self.support

    def on_object(self, patch: np.ndarray, origin: np.ndarray, step: float = 1.0) -> np.ndarray:
        """Return a patch (..., y, x), whose first pixel lies at `origin` in the object, with the constraints imposed.

        The smoothing shrinks with the solver's `step`, so that it stays in balance with the data.
        """
        if self.total_variation:
            patch = _smoothed(patch, self.total_variation * step)
        if self.amplitude_bounds is not None:
            amplitude = np.abs(patch) + np.float32(1e-20)
            patch = patch * (np.clip(amplitude, *self.amplitude_bounds) / amplitude)
        if self.unknown_region is not None:
            (top, left), (bottom, right) = np.maximum(self.unknown_region - origin, 0)
            framed = np.ones_like(patch)
            framed[..., top:bottom, left:right] = patch[..., top:bottom, left:right]
            patch = framed
        return patch


def _smoothed(image: np.ndarray, weight: float) -> np.ndarray:
    """Return nearly the minimiser of ||x - image||^2 / 2 + weight TV(x), by projected gradient steps on the dual.

    See Chambolle, J. Math. Imaging Vis. 20, 89 (2004).
    """
    dual_y = np.zeros_like(image)
    dual_x = np.zeros_like(image)
    smooth = image
    for _ in range(SMOOTHING_STEPS):
        dual_y[..., :-1, :] += np.diff(smooth, axis=-2) / SMOOTHING_STEP_DIVISOR
        dual_x[..., :-1] += np.diff(smooth, axis=-1) / SMOOTHING_STEP_DIVISOR
        shrink = weight / np.maximum(np.hypot(np.abs(dual_y), np.abs(dual_x)), weight)
        dual_y = dual_y * shrink
        dual_x = dual_x * shrink
        smooth = image + dual_y + dual_x - np.roll(dual_y, 1, -2) - np.roll(dual_x, 1, -1)
    return smooth
