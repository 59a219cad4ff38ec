"""What both ways to start take, `InitOptions`, and what they return, a `Setup`."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.initialise.survey import Survey
from dpty.ptycho.model.constraints import Constraints
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.parameters import SharedParameters
from dpty.ptycho.solvers.base import Fitting

# Under the beam a background is hard to fit, so it starts at the level of the dark pixels. It changes by factors, so it
# must not start at zero.
DARK_QUANTILE = 0.2
LEAST_BACKGROUND = 1e-3

SMOOTHNESS_PRIOR = "smoothness prior"  # as a `Choice` names it


class InitOptions(NamedTuple):
    """What the settings ask of the start. None leaves a choice to the data."""

    probe: np.ndarray | None  # (mode, y, x) the user's, as large as the frames
    modes: int
    seed: int
    warm_up: bool
    constraints: Constraints
    orientation: Orientation | None
    find_rotation: bool
    refine_positions: bool | None
    fit_flux: bool | None
    fit_background: bool | None
    probe_variation: int | None
    phase_only: bool | None
    limit_aperture: bool | None
    smoothness_prior: bool | None
    may_add_modes: bool  # if the data support them
    uses_pilot: bool  # the start is that of `initialise.auto`, and not that of `initialise.by_trials`
    backend: str  # of the trials


class Choice(NamedTuple):
    """A decision that the start has made, for the result to record."""

    term: str
    used: bool
    reason: str


class Setup(NamedTuple):
    """What the start has settled."""

    parameters: SharedParameters
    orientation: Orientation
    fitting: Fitting
    constraints: Constraints
    noise: DetectorNoise
    mask: np.ndarray  # (ky, kx), true for a pixel that is fitted
    pilot_residual: float = 0.0  # 0 if there was no pilot
    mostly_noise: bool = False  # see `Pilot.is_mostly_noise`
    choices: tuple[Choice, ...] = ()
    object: np.ndarray | None = None  # (y, x) of the whole scan, if the pilot has reached one that is worth keeping


class PendingSetup(NamedTuple):
    """A first setup, and a function that waits for the final one.

    Both have the same orientation, so the tiles can load while the warm-up runs.
    """

    first: Setup
    wait: Callable[[], Setup]

    @classmethod
    def ready(cls, setup: Setup) -> PendingSetup:
        return cls(setup, lambda: setup)


def setup_as_asked(probe: np.ndarray, orientation: Orientation, survey: Survey, options: InitOptions) -> Setup:
    """Return the setup with this probe and orientation that fits only what the user asked for."""
    background = first_background(survey.mean_frame) if options.fit_background else None
    fitting = Fitting(
        positions=bool(options.refine_positions),
        flux=bool(options.fit_flux),
        background=bool(options.fit_background),
        variation=options.probe_variation or 0,
    )
    parameters = SharedParameters(probe, background)
    return Setup(parameters, orientation, fitting, options.constraints, survey.noise, survey.detector.mask)


def first_background(mean_frame: np.ndarray) -> np.ndarray:
    """Return the background (ky, kx) from which its fit starts."""
    level = max(LEAST_BACKGROUND, float(np.quantile(mean_frame, DARK_QUANTILE)))
    return np.full(mean_frame.shape, level, np.float32)
