"""Maximum likelihood: a quasi-Newton descent of the noise model's loss, in all parameters at once.

See Thibault and Guizar-Sicairos, New J. Phys. 14, 063004 (2012). The gradient is a sum over the tiles, so the iterates
do not depend on the tiling, apart from their preconditioner. There are three kinds of round:

- CALIBRATE, at the start and now and then: `calibration` gives each of the `unknowns` its unit, and `relocation` finds
  frames that have lost their place.
- EVALUATE, which is one epoch: every tile takes a trial step, and finds the loss and its gradient there. If the loss
  fell, the step stands. If not, a shorter one is tried.
- TURN: the tiles' inner products give the next direction, by `dpty.maths.quasi_newton`. It reads no frames.

Where the constraints hold a smoothness `prior`, its penalty is part of the loss. Fractional positions are rounded into
`shift_classes` where the noise hides that. It changes the loss, and so it is decided only at a calibration.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from dpty.engine.solver import Halos, Status, Stepped
from dpty.maths import quasi_newton
from dpty.maths.quasi_newton import Products, Vector
from dpty.maths.stopping import stagnant
from dpty.ptycho.backends.interface import Gradient
from dpty.ptycho.data.loading import TileData
from dpty.ptycho.model import probes
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.parameters import Parameters, SharedParameters
from dpty.ptycho.model.prior import inner_ownership, smoothness_penalty
from dpty.ptycho.solvers import coarse, refinement
from dpty.ptycho.solvers.base import (
    EXACT_RESIDUAL,
    MOST_EPOCHS,
    Fitting,
    ScanSolver,
    SolverContext,
    TileState,
    parameters_of,
    relative_residual,
    used_frames,
)
from dpty.ptycho.solvers.calibration import Calibration, TileCalibration, calibrate, calibrate_tile, tile_unknowns
from dpty.ptycho.solvers.likelihood_state import (
    FIRST_RECALIBRATION,
    FLAT_EPOCHS,
    GAIN_EPOCHS,
    RECALIBRATION_EVERY,
    Evaluation,
    LikelihoodState,
    LikelihoodTileState,
    Round,
    Summary,
    image_has_converged,
)
from dpty.ptycho.solvers.nodes import Blocks
from dpty.ptycho.solvers.relocation import with_lost_frames_found
from dpty.ptycho.solvers.shift_classes import divisions_for, in_shift_classes, saves_time
from dpty.ptycho.solvers.smooth_unknowns import SmoothPhase, SmoothUnknown, Warp
from dpty.ptycho.tiles import halos_of, summed

# Rounded positions may leave this share of the residual, which raises it by 1%. Once the residual has fallen so far
# that they leave the second share, they are rounded anew.
ROUNDING_SHARE = 0.15
MOST_ROUNDING_SHARE = 0.2
# Whatever the noise, rounding also blurs. With this many divisions of a pixel, a period of 3 pixels loses 0.4%.
LEAST_DIVISIONS = 7
SCREENING_EVERY = 6  # epochs, in which the object recovers from an outlier that was left out


@dataclass(frozen=True, eq=False, kw_only=True)
class LikelihoodSolver(ScanSolver[LikelihoodTileState, LikelihoodState, Summary]):
    extent: tuple[int, int]  # of the object
    noise: DetectorNoise
    fitting: Fitting = Fitting()  # noqa: RUF009 (a tuple)
    flat_start: bool = False  # the object has no detail yet
    is_large: bool = False  # see `SmoothPhase.over`
    drops_outliers: bool = False
    tolerance: float | None = None  # on the residual, in place of the rule that goes by the noise
    most_epochs: int = MOST_EPOCHS
    expected_residual: float = 0.0  # by which the first epochs round the positions. With 0, no epoch does

    def start(self, parameters: SharedParameters) -> LikelihoodState:
        parameters = parameters.with_probe(self.constraints.on_probe(parameters.probe))
        if self.fitting.variation and parameters.probe_variation is None:
            variation = probes.first_variation(parameters.probe, self.fitting.variation)
            parameters = replace(parameters, probe_variation=variation)
        if parameters.probe_variation is not None:
            parameters = replace(parameters, probe_variation=self.constraints.on_variation(parameters.probe_variation))
        phase = SmoothPhase.over(self.extent, parameters.probe, self.model.geometry, self.is_large)
        smooth: list[SmoothUnknown] = [phase]
        # In the near field a warp trades against the beam's curvature, and the stated positions are the better guess.
        if self.fitting.positions and self.model.geometry.measures_angles:
            smooth.append(Warp.over(self.extent, parameters.probe))
        return LikelihoodState(Status(), parameters, tuple(smooth))

    def begin(self, data: TileData, local: TileState | None, shared: LikelihoodState) -> LikelihoodTileState:
        parameters = refinement.with_fitted_fields(
            self.first_parameters(data, local), len(data.tile.frames), self.fitting
        )
        if self.fitting.variation and parameters.per_frame.variation_weight is None:
            weights = np.zeros((len(data.tile.frames), self.fitting.variation), np.complex64)
            parameters = parameters.with_per_frame(variation_weight=weights)
        return LikelihoodTileState(
            parameters.with_object(self.constraints.on_object(parameters.object, data.tile.origin))
        )

    def reads_data(self, shared: LikelihoodState) -> bool:
        return shared.coming != Round.TURN

    def step(
        self, data: TileData, local: LikelihoodTileState, shared: LikelihoodState
    ) -> Stepped[LikelihoodTileState, Summary]:
        if shared.coming == Round.CALIBRATE:
            if self.fitting.positions and not (self.flat_start and shared.status.epoch == 0):
                local = replace(
                    local, parameters=with_lost_frames_found(self.model, data, parameters_of(shared, local))
                )
            order = np.flatnonzero(used_frames(data, local.parameters))
            parameters = parameters_of(shared, local)
            sums, light = calibrate_tile(self.model, data, parameters, order, shared.smooth, self.noise.floor)
            halos = halos_of(data.tile, light, np.ones_like(light))
            return Stepped(LikelihoodTileState(local.parameters, light=light), sums, halos)
        if shared.coming == Round.EVALUATE:
            return self._evaluate(data, local, shared)
        assert local.memory is not None
        of_object, *others = local.memory.downhill.parts
        if local.ownership is not None:
            of_object = of_object * local.ownership
        return Stepped(local, local.memory.products(Vector((of_object, *others))))

    def update(self, shared: LikelihoodState, total: Summary) -> LikelihoodState:
        shared = replace(shared, ended=shared.coming)
        if isinstance(total, TileCalibration):
            return self._calibrated(shared, total)
        if isinstance(total, Evaluation):
            return self._judged(shared, total)
        return self._turned(shared, total)

    def absorb(
        self, data: TileData, local: LikelihoodTileState, halos: Halos, shared: LikelihoodState
    ) -> LikelihoodTileState:
        tile = data.tile
        if shared.ended == Round.CALIBRATE:
            assert local.light is not None and shared.calibration is not None
            light, holders = summed(tile, halos, local.light, np.ones_like(local.light))
            slices = self.model.interaction.slices
            found = tile_unknowns(shared.calibration, tile, light, slices, self.fitting, self.constraints)
            ownership = 1 / holders if halos else None
            of_prior = None if ownership is None or not self.constraints.smoothness else inner_ownership(ownership)
            return LikelihoodTileState(local.parameters, found, ownership, of_prior)
        if shared.ended == Round.TURN:
            assert local.memory is not None and shared.weights is not None
            return replace(local, memory=local.memory.turned(shared.weights))
        if not shared.accepted:
            return replace(local, trial=None)
        assert local.trial is not None
        parameters, own = local.trial
        downhill = Vector((*summed(tile, halos, own.parts[0]), *own.parts[1:]))
        return replace(local, parameters=parameters, memory=quasi_newton.remembered(local.memory, downhill), trial=None)

    def _evaluate(
        self, data: TileData, local: LikelihoodTileState, shared: LikelihoodState
    ) -> Stepped[LikelihoodTileState, Summary]:
        """Take the tile's part of the trial step, and find the loss and the downhill vectors there."""
        assert shared.trial is not None and shared.calibration is not None
        tile = data.tile
        trial = local.parameters
        if shared.search is not None:
            assert local.memory is not None and local.memory.direction is not None
            for unknown, step in zip(
                local.unknowns, (local.memory.direction * shared.search.length).parts, strict=True
            ):
                trial = unknown.moved(trial, step)
            for smooth, values in zip(shared.smooth, shared.trial_fields, strict=True):
                trial = smooth.moved(tile, trial, smooth.field.on_pixels(values, tile.origin, tile.shape))

        order, (correction, loss, misfit), penalty = self._gradient(
            data, local, Parameters(shared.trial, trial), shared.divisions
        )

        downhill = Vector(tuple(unknown.downhill(trial, correction.tile) for unknown in local.unknowns))
        of_shared = (
            unknown.downhill(shared.trial, correction.shared, self.model.geometry)
            for unknown in shared.calibration.shared_unknowns
        )
        of_smooth = [
            one.field.restricted(one.correction(tile, trial, correction.tile), tile.origin) for one in shared.smooth
        ]
        summary = Evaluation(
            frames=len(order),
            loss=float(loss.sum()),
            penalty=penalty,
            squared_losses=float(loss @ loss),
            misfit=float(misfit.sum()),
            power=float(data.power[order].sum()),
            downhill=Vector(tuple(of_shared)),
            smooth=Blocks(tuple(of_smooth)),
        )
        if self.drops_outliers and len(order) and (shared.status.epoch + 1) % SCREENING_EVERY == 0:
            trial = refinement.without_outliers(trial, data, order, misfit)
        return Stepped(replace(local, trial=(trial, downhill)), summary, halos_of(tile, downhill.parts[0]))

    def _gradient(
        self, data: TileData, local: LikelihoodTileState, parameters: Parameters, divisions: int
    ) -> tuple[np.ndarray, Gradient, float]:
        """Return the visited frames, their loss and its gradient with the prior's, and the prior's penalty."""
        prior = self.constraints.smoothness
        frames, order = data.frames, np.flatnonzero(used_frames(data, parameters.tile))
        if parameters.per_frame.position_offset is None:
            frames, order = in_shift_classes(frames, order, divisions)
        gradient = data.backend.gradient(self.model, frames, parameters, order, locate=self.fitting.positions)
        if not prior:
            return order, gradient, 0.0
        penalty, of_object, of_probe = smoothness_penalty(prior, parameters, local.prior_ownership)
        correction = gradient.correction
        correction = correction.with_object(correction.object + of_object).with_probe(correction.probe + of_probe)
        return order, gradient._replace(correction=correction), penalty

    def _calibrated(self, shared: LikelihoodState, total: TileCalibration) -> LikelihoodState:
        is_flat = self.flat_start and shared.status.epoch == 0
        calibration = calibrate(
            total,
            shared.smooth,
            self.model,
            shared.parameters,
            self.fitting,
            self.constraints,
            self.noise.floor,
            is_flat,
        )
        return replace(
            shared,
            status=shared.status.advanced(),
            coming=Round.EVALUATE,
            smooth=calibration.smooth_unknowns,
            calibration=calibration,
            divisions=self._divisions(calibration, shared.status),
            memory=None,
            search=None,
            trial=shared.parameters,
        )

    def _divisions(self, calibration: Calibration, status: Status) -> int:
        """Return how finely the positions are to be rounded, or 0 if they must stay exact."""
        if not self.expected_residual or self.fitting.positions or self.fitting.variation:
            return 0
        residual = status.residuals[-1] if status.residuals else self.expected_residual
        divisions = max(divisions_for(calibration.slope_power, ROUNDING_SHARE * residual), LEAST_DIVISIONS)
        return divisions if saves_time(divisions, calibration.tile_frames) else 0

    def _judged(self, shared: LikelihoodState, total: Evaluation) -> LikelihoodState:
        """Let the trial step stand if it lowered the loss, or else shorten it."""
        loss = total.loss + total.penalty
        if shared.search is not None and not shared.search.accepts(gain := shared.losses[-1] - loss):
            refused = replace(shared, accepted=False, search=shared.search.shortened(gain))
            return self._with_trial(self._after_epoch(refused, shared.losses[-1], shared.status.residuals[-1]))
        assert shared.trial is not None
        of_smooth = (one.field.downhill(own) for one, own in zip(shared.smooth, total.smooth.parts, strict=True))
        downhill = Vector((*total.downhill.parts, *of_smooth))
        has_settled = all(one.has_settled(step) for one, step in zip(shared.smooth, shared.trial_fields, strict=False))
        moved = replace(
            shared,
            parameters=shared.trial,
            trial_fields=(),
            accepted=True,
            settled_epochs=shared.settled_epochs + 1 if has_settled else 0,
            memory=quasi_newton.remembered(shared.memory, downhill),
            unevenness=math.sqrt(max(total.frames * total.squared_losses / (total.loss**2 + 1e-300) - 1, 0)),
        )
        moved = self._after_epoch(moved, loss, relative_residual(total.misfit, total.power))
        epoch = moved.status.epoch
        is_young = self.fitting.positions or self.fitting.variation > 0
        has_grown = (self.flat_start and epoch == FLAT_EPOCHS) or (is_young and epoch == FIRST_RECALIBRATION)
        recalibrates = has_grown or _rounding_shows(moved) or epoch % RECALIBRATION_EVERY == 0
        return replace(moved, coming=Round.CALIBRATE if recalibrates else Round.TURN)

    def _turned(self, shared: LikelihoodState, of_tiles: Products) -> LikelihoodState:
        assert shared.memory is not None
        products = self.combine([of_tiles, shared.memory.products(shared.memory.downhill)])
        assert isinstance(products, Products)
        if shared.search is None:
            weights, search = quasi_newton.steepest_descent(products.with_itself)
        else:
            weights, search = quasi_newton.next_direction(shared.search, products)
        turned = replace(shared, memory=shared.memory.turned(weights), weights=weights, search=search)
        return self._with_trial(replace(turned, status=shared.status.advanced(), coming=Round.EVALUATE))

    def _with_trial(self, shared: LikelihoodState) -> LikelihoodState:
        """Return the state with the shared part of the trial step taken."""
        assert shared.memory and shared.memory.direction and shared.search and shared.calibration
        steps = (shared.memory.direction * shared.search.length).parts
        count = len(shared.calibration.shared_unknowns)
        trial = shared.parameters
        for unknown, step in zip(shared.calibration.shared_unknowns, steps[:count], strict=True):
            trial = unknown.moved(trial, step, self.model.geometry)
        fields = tuple(one.field.values(step) for one, step in zip(shared.smooth, steps[count:], strict=True))
        return replace(shared, trial=trial, trial_fields=fields)

    def _after_epoch(self, shared: LikelihoodState, loss: float, residual: float) -> LikelihoodState:
        shared = replace(shared, status=shared.status.advanced(residual), losses=(*shared.losses, loss))
        status = shared.status
        converged = residual < EXACT_RESIDUAL or self._has_converged(shared)
        if self.epochs is None:
            left = max(GAIN_EPOCHS, status.epoch // 4)  # a guess, for the progress bar
            done = converged or status.epoch >= self.most_epochs
        else:
            left = self.epochs - status.epoch
            done = left <= 0
        return replace(shared, status=replace(status, done=done, converged=converged, epochs_left=0 if done else left))

    def _has_converged(self, shared: LikelihoodState) -> bool:
        if self.tolerance is None:
            all_unknowns = 2 * (math.prod(self.extent) + shared.parameters.probe.size)
            has_prior = self.constraints.smoothness is not None
            return image_has_converged(shared, self.flat_start, all_unknowns, has_prior, self.noise.loss)
        return stagnant(shared.status.residuals, self.tolerance, GAIN_EPOCHS)


def _rounding_shows(shared: LikelihoodState) -> bool:
    """Return whether the residual has become too small for the present rounding of the positions."""
    assert shared.calibration is not None
    needed = divisions_for(shared.calibration.slope_power, MOST_ROUNDING_SHARE * shared.status.residuals[-1])
    return 0 < shared.divisions < needed


def maximum_likelihood(context: SolverContext) -> LikelihoodSolver:
    """Return the solver of `--method ml`."""
    return LikelihoodSolver(
        model=context.model,
        name=context.options.method,
        epochs=context.options.epochs,
        constraints=context.constraints,
        extent=context.layout.extent,
        noise=context.noise,
        fitting=context.fitting,
        flat_start=context.flat_start,
        is_large=len(context.layout.corner) > coarse.MOST_LISTED_FRAMES,
        drops_outliers=context.drops_outliers,
        tolerance=context.options.tolerance,
        expected_residual=0.0 if context.layout.shift is None else context.pilot_residual,
    )
