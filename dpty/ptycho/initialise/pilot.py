"""The pilot: a patch of the scan on which starts and models are fitted, and judged by pixels that the fit never saw.

More parameters always lower the residual, and at a low dose the residual is nearly all noise. But only a start or a
model that is nearer to the truth predicts held-out pixels better.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dpty.engine.solver import solve_alone
from dpty.ptycho.backends.interface import Frames, ceiling_of
from dpty.ptycho.data.loading import Scan
from dpty.ptycho.initialise import smoothness
from dpty.ptycho.initialise.candidate import Candidate
from dpty.ptycho.initialise.interface import InitOptions
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.initialise.survey import Survey
from dpty.ptycho.initialise.trials import FREE_PROBE, PATCH_FRAMES, TrialBudget, TrialScan, frames_around, load_patch
from dpty.ptycho.model.constraints import PURE_PHASE, Constraints
from dpty.ptycho.model.detector_noise import DetectorNoise, estimate_noise, inspected_frames, misfit_over_noise
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.noise import Poisson
from dpty.ptycho.model.parameters import Parameters, SharedParameters
from dpty.ptycho.model.prior import with_damped_scattering
from dpty.ptycho.solvers.base import Fitting, TileState, clear_object, parameters_of, used_frames
from dpty.ptycho.solvers.likelihood import LikelihoodSolver
from dpty.ptycho.solvers.pie import PIESolver
from dpty.ptycho.tiles import POSITION_MARGIN, Layout

# The pilot has enough frames to hold PILOT_COUNTS, below which noise shows in its probe. PILOT_PIXELS bounds its time.
PILOT_COUNTS = 2e7
PILOT_PIXELS = 2**23
NEARLY_ALL = 0.6  # of a dim scan's frames. A pilot of all of them costs less than to solve the scan again afterwards
# One pixel in this many is held out. More would weaken the fit, and fewer would make the judgement noisy.
HELD_OUT_ONE_IN = 12
HELD_OUT_PATTERNS = 47  # which the frames take in turn. A prime, so that they do not follow the rows of a raster
# These two are the frames' variance over that of their noise.
MOSTLY_NOISE = 2.0
NOISY_MISFIT = 5.0  # above it, the image is so little noisy that no constraint or prior could gain anything visible

# Of maximum likelihood. A bright, flawless scan reaches the noise in the first few, and needs no more.
FIRST_EPOCHS = 5
FURTHER_EPOCHS = 20
FURTHER_NOISY_EPOCHS = 7  # frames that are mostly noise have told the probe all that they can by then
NO_SWEEPS = TrialBudget(0, finds_vortices=True)
SWEEPS = replace(FREE_PROBE, annealing_epochs=0, hands_over=True)
FIRST_SWEEPS = TrialBudget(None, replace(SWEEPS, sufficient_fall=0.22, most_epochs=40), finds_vortices=True)


class Effort(NamedTuple):
    """How much work a fit on the pilot gets."""

    sweeps: int = 0  # of rPIE with a free probe, which come first
    epochs: int = 0  # of maximum likelihood, at most


class PilotFit(NamedTuple):
    start: Candidate
    parameters: Parameters
    fitting: Fitting
    constraints: Constraints
    residual: float  # infinite if the fit diverged
    loss: float = math.inf  # of the pixels that were fitted
    unevenness: float = 0.0  # see `LikelihoodState`


class Gain(NamedTuple):
    """How much better one fit predicts the held-out pixels than another does."""

    share: float  # of the other's loss
    sigma: float  # in standard errors, from its scatter over the frames


@dataclass(frozen=True, eq=False)
class Pilot:
    training: TrialScan  # without the held-out pixels
    held_out: np.ndarray  # the packed amplitudes of those alone
    frames: np.ndarray  # their numbers in the scan
    position: np.ndarray  # (frame, 2) as the file states them
    inspected: np.ndarray  # the numbers of a few frames
    measured: np.ndarray  # their intensities, as `Detector.intensities` gives them
    mean_frame: np.ndarray  # (ky, kx) of the whole scan
    noise: DetectorNoise
    smoothness_prior: bool | None  # see `InitOptions`
    # Most fits are judged several times in a row, and modelling their frames takes as long as some epochs do.
    _last_modelled: dict[Parameters, np.ndarray] = field(default_factory=dict)

    @classmethod
    def load(cls, scan: Scan, survey: Survey, options: InitOptions) -> Pilot:
        """Read the frames around the survey's lively place."""
        detector, geometry = survey.detector, scan.geometry
        for_counts = PILOT_COUNTS * survey.noise.gain / float(survey.mean_frame.sum())
        count = max(PATCH_FRAMES, int(min(for_counts, PILOT_PIXELS / scan.mask.size)))
        if count > max(PATCH_FRAMES, NEARLY_ALL * len(scan.position)):
            count = len(scan.position)
        chosen = frames_around(scan.position, survey.lively_place, geometry.shape, count)
        patch, raw = load_patch(scan, survey, options, chosen)

        held_out = _take_held_out(patch.data.frames.amplitude, options.seed)
        alive = np.flatnonzero(patch.data.power > 0)
        inspected = alive[inspected_frames(len(alive), scan.mask.size)]
        return cls(
            training=patch,
            held_out=held_out,
            frames=chosen,
            position=scan.position[chosen],
            inspected=inspected,
            measured=detector.intensities(raw[inspected]),
            mean_frame=survey.mean_frame,
            noise=survey.noise,
            smoothness_prior=options.smoothness_prior,
        )

    def first_fit(self, start: Candidate, background: np.ndarray | None, fitting: Fitting, epochs: int) -> PilotFit:
        """Fit a start by sweeps from no knowledge of the object, and then by `epochs` of maximum likelihood."""
        scan = self._scan(start.orientation)
        shared = SharedParameters(start.probe, background)
        trial = scan.solve(shared, NO_SWEEPS if self.is_mostly_noise else FIRST_SWEEPS, fitting)
        if trial.parameters is None:
            clear = Parameters(shared, clear_object(scan.model, scan.data))
            return PilotFit(start, clear, fitting, scan.constraints, math.inf)
        constraints = scan.constraints
        if self._wants_prior:
            constraints = replace(
                constraints, smoothness=smoothness.first_smoothness(scan.data, trial.parameters, self.noise)
            )
        swept = PilotFit(start, trial.parameters, fitting, constraints, trial.residual)
        return self.refit(swept, Effort(epochs=epochs), flat_start=self.is_mostly_noise)

    def refit(self, fit: PilotFit, effort: Effort, flat_start: bool = False) -> PilotFit:
        """Go on from a fit, by sweeps and then by maximum likelihood. With `flat_start` it has no detail yet."""
        scan = self._scan(fit.start.orientation)
        parameters = fit.parameters
        if effort.sweeps and not self.is_mostly_noise:
            tuning = SWEEPS.for_low_dose(scan.detector.low_dose_step_scale)
            pie = PIESolver(
                model=scan.model,
                epochs=effort.sweeps,
                seed=scan.seed,
                constraints=fit.constraints,
                tuning=tuning,
                fitting=fit.fitting,
                flat_start=False,
            )
            tile, swept = solve_alone(pie, scan.data, TileState(parameters.tile), pie.start(parameters.shared))
            if swept.status.diverged:
                return fit._replace(residual=math.inf)
            parameters = parameters_of(swept, tile)
        # After the first sweeps the residual has still far to fall, unless it is all noise.
        may_round = scan.layout.shift is not None and (math.isfinite(fit.loss) or self.is_mostly_noise)
        likelihood = LikelihoodSolver(
            model=self._likelihood_model,
            constraints=fit.constraints,
            extent=scan.layout.extent,
            noise=self.noise,
            fitting=fit.fitting,
            flat_start=flat_start,
            most_epochs=effort.epochs,
            expected_residual=fit.residual if may_round else 0.0,
        )
        local, shared = solve_alone(
            likelihood, scan.data, TileState(parameters.tile), likelihood.start(parameters.shared)
        )
        if shared.status.diverged:
            return fit._replace(residual=math.inf, loss=math.inf)
        return fit._replace(
            parameters=parameters_of(shared, local),
            residual=shared.status.residuals[-1],
            loss=shared.losses[-1],
            unevenness=shared.unevenness,
        )

    def with_suitable_prior(self, fit: PilotFit) -> PilotFit:
        """Return the fit with the weight of its smoothness prior, if it has one, set by what it shows of the sample."""
        if not fit.constraints.smoothness or not math.isfinite(fit.residual):
            return fit
        if not self._wants_prior:  # by a better estimate of the noise than the first
            return fit._replace(constraints=replace(fit.constraints, smoothness=None))
        absorbs = fit.constraints.amplitude_bounds != PURE_PHASE
        data = self._scan(fit.start.orientation).data
        prior = smoothness.smoothness_by_evidence(data, fit.parameters, self.noise, absorbs)
        return fit._replace(constraints=replace(fit.constraints, smoothness=prior))

    def held_out_losses(self, fit: PilotFit) -> np.ndarray:
        """Return each frame's loss (frame,) on its held-out pixels: NaN for a frame that is left out of the fit."""
        data = self._scan(fit.start.orientation).data
        if not math.isfinite(fit.residual):
            return np.full(len(data.power), np.inf)
        order = np.flatnonzero(used_frames(data, fit.parameters.tile))
        frames = Frames(self.held_out, data.frames.placement)
        losses = np.full(len(data.power), np.nan)
        losses[order] = data.backend.losses(self._likelihood_model, frames, fit.parameters, order)
        return losses

    def with_noise_of(self, fit: PilotFit) -> Pilot:
        """Return the pilot with the detector's noise estimated anew, from what a fit leaves unexplained."""
        if self.noise.counts or not math.isfinite(fit.residual):
            return self
        return replace(self, noise=estimate_noise(self.measured, self.modelled(fit), self.training.detector.count))

    def misfit(self, fit: PilotFit) -> float:
        """Return the fit's chi-square over that of the noise."""
        if not math.isfinite(fit.residual):
            return math.inf
        modelled = self.modelled(fit)
        if fit.constraints.smoothness:
            modelled = with_damped_scattering(modelled, self.mean_frame, self.noise)
        return self._misfit_of(modelled)

    @cached_property
    def blank_misfit(self) -> float:
        """The `misfit` of the frames' mean, which shows how far they vary beyond their noise."""
        known = np.maximum((~np.isnan(self.measured)).sum(0), 1)
        mean_frame = np.maximum(np.nansum(self.measured, 0) / known, 0).astype(np.float32)
        return self._misfit_of(np.broadcast_to(mean_frame, self.measured.shape))

    @property
    def is_noisy(self) -> bool:
        """Whether noise will show in the image."""
        return self.blank_misfit < NOISY_MISFIT

    @property
    def is_mostly_noise(self) -> bool:
        """Whether the frames differ less by the sample than by their noise. Sweeps then only spoil a start."""
        return self.blank_misfit < MOSTLY_NOISE

    def modelled(self, fit: PilotFit) -> np.ndarray:
        """Return the fit's model of the inspected frames."""
        frames = self._last_modelled.get(fit.parameters)
        if frames is None:
            frames = self.modelled_frames(fit, self.inspected)
            self._last_modelled.clear()
            self._last_modelled[fit.parameters] = frames
        return frames

    def modelled_frames(self, fit: PilotFit, only: np.ndarray) -> np.ndarray:
        """Return the fit's model of the frames that have these numbers in the pilot."""
        data = self._scan(fit.start.orientation).data
        return data.backend.modelled(self.training.model, data.frames, fit.parameters, only)

    def layout(self, orientation: Orientation) -> Layout:
        """Return where the windows lie in the object of a fit with this orientation."""
        return self._scan(orientation).layout

    def _misfit_of(self, modelled: np.ndarray) -> float:
        return float(np.median(misfit_over_noise(self.measured, modelled, self.noise)))

    @property
    def _wants_prior(self) -> bool:
        return self.is_noisy if self.smoothness_prior is None else self.smoothness_prior

    @property
    def _likelihood_model(self) -> ForwardModel:
        return self.training.model.with_noise(Poisson(self.noise.floor))

    def _scan(self, orientation: Orientation) -> TrialScan:
        position = orientation.applied(self.position, self.training.model.geometry.pixel)
        return self.training.at(position, POSITION_MARGIN)


def _take_held_out(amplitude: np.ndarray, seed: int) -> np.ndarray:
    """Mark random pixels of packed frames as unusable, and return frames that have only those pixels."""
    held_out = np.empty_like(amplitude)
    rng = np.random.default_rng(seed)
    for first in range(min(HELD_OUT_PATTERNS, len(amplitude))):
        # Packing only reorders pixels, so they can be chosen in their packed order.
        is_held_out = rng.integers(HELD_OUT_ONE_IN, size=amplitude.shape[1:], dtype=np.uint8) == 0
        frames = np.s_[first::HELD_OUT_PATTERNS]
        np.minimum(amplitude[frames], ceiling_of(is_held_out), out=held_out[frames])
        np.minimum(amplitude[frames], ceiling_of(~is_held_out), out=amplitude[frames])
    return held_out


def gain_over(losses: np.ndarray, reference: np.ndarray) -> Gain:
    """Return how much lower the held-out `losses` (frame,) are than those of a `reference` fit."""
    both = ~(np.isnan(losses) | np.isnan(reference))
    if not np.isfinite(losses[both]).all() or not both.any():
        return Gain(-math.inf, -math.inf)
    if not np.isfinite(reference[both]).all():
        return Gain(1.0, math.inf)
    difference = reference[both] - losses[both]
    standard_error = difference.std() * math.sqrt(len(difference)) + 1e-30
    return Gain(float(difference.sum() / (reference[both].sum() + 1e-30)), float(difference.sum() / standard_error))
