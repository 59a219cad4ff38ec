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
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.initialise.pilot import FURTHER_EPOCHS, FURTHER_NOISY_EPOCHS, Effort, Pilot, PilotFit
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.forward import Placement
from dpty.ptycho.tiles import Layout

ANGLE_SPACING = np.radians(2)  # of the trials: several times the error of the shadows' angle, and within the parabola
# In the frames whose residuals are used. They give the angle to about 0.1 degrees, for the time of ten epochs.
RESIDUAL_PIXELS = 2**22
LARGE_TURN = np.radians(1)  # a fit hides about a seventh of a turn, so one as large as this is measured again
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
    """Return the fit at the rotation that its residuals call for. A right angle is kept unless they rule it out."""
    if not np.isfinite(fit.loss):
        return fit
    count = min(len(pilot.frames), max(RESIDUAL_PIXELS // scan.mask.size, len(pilot.inspected)))
    only = np.linspace(0, len(pilot.frames) - 1, count).astype(int)
    measured = pilot.training.detector.intensities(scan.frames(pilot.frames[only])())

    def turn_of(fit: PilotFit) -> Turn:
        return remaining_turn(measured, pilot.modelled_frames(fit, only), scan.geometry.pixel, pilot.noise)

    turn = turn_of(fit)
    if not fit.start.orientation.angle and abs(turn.angle) <= LEAST_TURN_SIGMA * turn.error:
        return fit
    if abs(turn.angle) > LARGE_TURN:
        fit = pilot.refit(_turned(pilot, fit, turn.angle), Effort(epochs=FURTHER_NOISY_EPOCHS))
        turn = turn_of(fit)
    return _turned(pilot, fit, turn.angle)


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
    lever_y = np.float32(height / width) * (y - centre_y).astype(np.float32)
    lever_x = np.float32(width / height) * (x - centre_x).astype(np.float32)
    change = lever_y * slope_x - lever_x * slope_y
    change *= mean_frame[y, x]

    residual = measured[:, y, x] - modelled[:, y, x]
    weighted = np.where(np.isnan(residual), 0, change / noise.variance(mean_frame[y, x]))
    pull = np.vecdot(weighted, np.where(np.isnan(residual), 0, residual))
    stiffness = np.vecdot(weighted, change)
    if not stiffness.sum() > 0:
        return Turn(0.0, np.inf)
    angle = pull.sum() / stiffness.sum()
    return Turn(float(angle), float(np.linalg.norm(pull - angle * stiffness) / stiffness.sum()))


def _fitted_at(pilot: Pilot, fit: PilotFit, angle: float) -> PilotFit:
    """Return a new fit at another angle, which starts from the probe of `fit`."""
    start = Candidate(fit.start.orientation._replace(angle=angle), fit.parameters.probe, fit.start.source)
    return pilot.first_fit(start, fit.parameters.shared.background, fit.fitting, FURTHER_EPOCHS)


def _turned(pilot: Pilot, fit: PilotFit, angle: float) -> PilotFit:
    """Return the fit with its positions and its object turned by a small angle. The probe hardly changes by that."""
    orientation = fit.start.orientation._replace(angle=fit.start.orientation.angle + angle)
    before, after = pilot.layout(fit.start.orientation), pilot.layout(orientation)
    back = Orientation(angle=-angle).applied(np.eye(2), pilot.training.model.geometry.pixel).T
    offset = _middle(before) - back @ _middle(after)
    obj = ndimage.affine_transform(fit.parameters.object, back, offset, after.extent, mode="nearest")
    return fit._replace(start=fit.start._replace(orientation=orientation), parameters=fit.parameters.with_object(obj))


def _middle(layout: Layout) -> np.ndarray:
    """Return the mean place (2,) of the windows' middles."""
    return Placement(layout.corner, layout.shift).exact.mean(0) + np.array(layout.window) // 2
