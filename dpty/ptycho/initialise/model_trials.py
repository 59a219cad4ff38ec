"""Compares changed fits of the pilot with an unchanged one, side by side on the runner's threads or workers."""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

import numpy as np

from dpty.engine.runners import Runner
from dpty.ptycho.initialise.pilot import Effort, Gain, Pilot, PilotFit, gain_over


class Outcome(NamedTuple):
    fit: PilotFit
    held_out: np.ndarray  # see `Pilot.held_out_losses`


class Standing(NamedTuple):
    control: PilotFit  # which went on unchanged
    fits: dict[str, PilotFit]  # after each change, by its name
    gains: dict[str, Gain]  # over the control


def try_each(pilot: Pilot, control: PilotFit, fits: dict[str, PilotFit], effort: Effort, runner: Runner) -> Standing:
    """Go on with each of the changed `fits`, and compare them with the unchanged `control`.

    The control gets the same effort, so that no change is credited with what more epochs alone would gain.
    """
    unchanged, *others = runner.map("model-trial", partial(_trial, pilot, effort), [control, *fits.values()])
    outcomes = dict(zip(fits, others, strict=True))
    fits = {name: outcome.fit for name, outcome in outcomes.items()}
    gains = {name: gain_over(outcome.held_out, unchanged.held_out) for name, outcome in outcomes.items()}
    return Standing(unchanged.fit, fits, gains)


def _trial(pilot: Pilot, effort: Effort, fit: PilotFit) -> Outcome:
    fit = pilot.refit(fit, effort)
    return Outcome(fit, pilot.held_out_losses(fit))
