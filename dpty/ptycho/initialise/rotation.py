"""Refines the scan's rotation on the pilot. A defocused beam and a focused one need different ways.

Under a defocused beam a wrong angle blurs the image, so a few trials show where the loss is lowest. Under a focused
one it hardly does: the fitted object and probe just turn with the positions. But the model's frames then are the
measured ones turned about the beam's centre, and so the angle shows in the residuals of a single fit.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from dpty.engine.runners import Runner
from dpty.ptycho.data.loading import Scan
from dpty.ptycho.initialise.candidate import Candidate
from dpty.ptycho.initialise.pilot import FURTHER_EPOCHS, Pilot, PilotFit
from dpty.ptycho.model.detector_noise import DetectorNoise

ANGLE_SPACING = np.radians(2)  # of the trials: several times the error of the shadows' angle, and within the parabola
# In the frames whose residuals are used. They give the angle to about 0.2 degrees, for the time of a few epochs.
RESIDUAL_PIXELS = 2**21
LEAST_TURN_SIGMA = 3.5  # a smaller turn away from a right angle may be chance
# Of the beam's typical intensity. Only the bright field counts, since its rim is too sharp to be differentiated.
BRIGHT_LEVEL = 0.3


class Turn(NamedTuple):
    angle: float  # in radians, to add to the orientation's
    error: float  # one standard deviation, from the scatter over the frames


def refined_by_trials(pilot: Pilot, fit: PilotFit, runner: Runner) -> PilotFit:
    """Return a fit at the rotation where a parabola through the losses of three trials is lowest."""
    angle = fit.start.orientation.angle
    angles = angle + ANGLE_SPACING * np.array([-1, 0, 1])
    fits = runner.map("rotation", partial(_fitted_at, pilot, fit), angles.tolist())
    below, middle, above = losses = np.array([one.loss for one in fits])
    curvature = below - 2 * middle + above
    if not (np.isfinite(losses).all() and curvature > 0):
        return fits[int(np.nanargmin(losses))]
    angle += ANGLE_SPACING * float(np.clip((below - above) / (2 * curvature), -1, 1))
    return _fitted_at(pilot, fits[int(np.abs(angles - angle).argmin())], angle)


def refined_by_residuals(pilot: Pilot, fit: PilotFit, scan: Scan) -> PilotFit:
    """Return the fit as it is, unless its residuals clearly call for another rotation. Then return one at that."""
    if not np.isfinite(fit.loss):
        return fit
    count = min(len(pilot.frames), max(RESIDUAL_PIXELS // scan.mask.size, len(pilot.inspected)))
    only = np.linspace(0, len(pilot.frames) - 1, count).astype(int)
    measured = pilot.training.detector.intensities(scan.frames(pilot.frames[only])())

    def turn_of(fit: PilotFit) -> Turn:
        return remaining_turn(measured, pilot.modelled_frames(fit, only), scan.geometry.pixel, pilot.noise)

    turn = turn_of(fit)
    if abs(turn.angle) <= LEAST_TURN_SIGMA * turn.error:
        return fit
    # A fit takes up a part of the turn, so the first step falls short.
    fit = _fitted_at(pilot, fit, fit.start.orientation.angle + turn.angle)
    return _fitted_at(pilot, fit, fit.start.orientation.angle + turn_of(fit).angle)


def remaining_turn(measured: np.ndarray, modelled: np.ndarray, pixel: np.ndarray, noise: DetectorNoise) -> Turn:
    """Return the angle by which the positions must still be turned.

    Parameters
    ----------
    measured
        Far-field intensities (frame, ky, kx), NaN where they are unusable.
    modelled
        The fit's model of the same frames.
    pixel
        The height and the width of an object pixel. Only their ratio matters.
    noise
        The detector's noise, in the frames' unit.
    """
    mean_frame = modelled.mean(0)
    is_bright = mean_frame > BRIGHT_LEVEL * np.average(mean_frame, weights=mean_frame)
    y, x = np.nonzero(ndimage.binary_erosion(is_bright))

    def contrast(down: int, across: int) -> np.ndarray:
        # What all frames share belongs to the probe, which has followed any turn already.
        return modelled[:, y + down, x + across] / mean_frame[y + down, x + across]

    slope_y = (contrast(1, 0) - contrast(-1, 0)) / 2
    slope_x = (contrast(0, 1) - contrast(0, -1)) / 2
    centre_y, centre_x = ndimage.center_of_mass(mean_frame)
    height, width = 1 / (pixel * mean_frame.shape)  # of a detector pixel, as spatial frequencies
    change = (y - centre_y) * (height / width) * slope_x - (x - centre_x) * (width / height) * slope_y
    change *= mean_frame[y, x]

    residual = measured[:, y, x] - modelled[:, y, x]
    weighted = np.where(np.isnan(residual), 0, change / noise.variance(mean_frame[y, x]))
    pull = np.vecdot(weighted, np.nan_to_num(residual))
    stiffness = np.vecdot(weighted, change)
    if not stiffness.sum() > 0:
        return Turn(0.0, np.inf)
    angle = pull.sum() / stiffness.sum()
    return Turn(float(angle), float(np.linalg.norm(pull - angle * stiffness) / stiffness.sum()))


def _fitted_at(pilot: Pilot, fit: PilotFit, angle: float) -> PilotFit:
    """Return a new fit at another angle, which starts from the probe of `fit`."""
    start = Candidate(fit.start.orientation._replace(angle=angle), fit.parameters.probe, fit.start.source)
    return pilot.first_fit(start, fit.parameters.shared.background, fit.fitting, FURTHER_EPOCHS)
