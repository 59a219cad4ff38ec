"""Rounds the frames' fractional positions into a few classes, as far as the misfit of an epoch hides that.

Shifting the probe, and its correction back, takes as many FFTs as the rest of a frame's work. Frames that are visited
in a row at the same shift can share both, so a class costs the lanes backend little more than whole pixels do.
"""

from __future__ import annotations

import math

import numpy as np

from dpty.ptycho.backends.interface import Frames
from dpty.ptycho.model.interaction import projected

LEAST_CLASS_FRAMES = 2.5  # on average. Smaller classes save too little
LEAST_DIVISIONS = 2  # even for an object that is still flat, since the sweep itself gives it detail
SLOPE_SAMPLING = 3  # every third pixel along each axis tells the object's mean slope well enough


def squared_slope(obj: np.ndarray) -> float:
    """Return the mean of |gradient|^2 over that of |object|^2, per pixel squared."""
    obj = projected(obj)
    rows, columns = (slice(size // 4, 3 * size // 4, SLOPE_SAMPLING) for size in obj.shape)  # the rim is unlit
    here = obj[rows, columns]
    differences = (obj[1:][rows, columns] - here, obj[:, 1:][rows, columns] - here)
    return float(sum(np.vdot(one, one).real for one in differences) / (np.vdot(here, here).real + 1e-30))


def divisions_for(slope_power: float, residual: float) -> int:
    """Return into how many parts a pixel must be cut, for the rounding to leave at most this `residual` by itself.

    `slope_power` is the object's `squared_slope`. A frame that is d pixels off is wrong by d times the slope, and about
    half of that power shows in its amplitudes. Rounding to 1 / n gives d^2 a mean of 1 / (12 n^2) along each axis.
    """
    divisions = math.sqrt(slope_power / 24) / (residual + 1e-30)
    return max(math.ceil(divisions), LEAST_DIVISIONS) if math.isfinite(divisions) else 0


def saves_time(divisions: int, frames: float) -> bool:
    """Return whether so many frames fill the classes of a pixel that is cut into `divisions` parts along each axis."""
    return 0 < LEAST_CLASS_FRAMES * divisions**2 <= frames


def in_shift_classes(frames: Frames, order: np.ndarray, divisions: int) -> tuple[Frames, np.ndarray]:
    """Return the frames with each shift replaced by the mean of its class, and the `order` sorted by class.

    A pixel is cut into `divisions` parts along each axis, so a position errs by about 0.3 / `divisions` pixels rms.
    With 0 divisions, or too few frames for so many, the positions stay exact.
    """
    shift = frames.placement.shift
    if shift is None or not saves_time(divisions, len(order)):
        return frames, order
    part = np.clip(((shift + 0.5) * divisions).astype(int), 0, divisions - 1)
    classes = part @ [divisions, 1]
    members = np.maximum(np.bincount(classes), 1)
    means = np.column_stack([np.bincount(classes, along) / members for along in shift.T])
    placement = frames.placement._replace(shift=means[classes])
    return frames._replace(placement=placement), order[np.argsort(classes[order], kind="stable")]
