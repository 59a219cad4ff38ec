"""The ptychographic iterative engine (PIE): the methods rpie, epie and pie, and the first sweeps of auto.

One round is one epoch:

1. `step`: each tile visits its frames in random order, and updates its patch and its own copy of the probe after each
   frame, by the formulas of `PIESteps`. From how the frames fitted, it then refines their positions and fluxes.
2. `update`: the tiles' probes are averaged. The frames' centres of mass give the coarse phase correction (`coarse`).
3. `absorb`: where patches overlap they are averaged, weighted by their illumination. The correction is applied.

Between epochs, object and probe move on by a share of their last change. That is momentum, much as in Maiden, Johnson
and Li, Optica 4, 736 (2017). Once the residual has stopped falling, a few epochs with shrinking steps end the run.
Until then, fractional positions are rounded into `shift_classes`.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dpty.engine.solver import Halos, Status, Stepped, random_stream
from dpty.ptycho.backends.interface import Fit, PIESteps
from dpty.ptycho.data.loading import TileData
from dpty.ptycho.model.parameters import SharedParameters
from dpty.ptycho.model.probes import brightness
from dpty.ptycho.solvers import coarse, pie_parameters, refinement
from dpty.ptycho.solvers.base import (
    Fitting,
    ScanSolver,
    SharedState,
    SolverContext,
    TileState,
    parameters_of,
    relative_residual,
    used_frames,
)
from dpty.ptycho.solvers.pie_parameters import ANNEALING_FACTOR, PIEParameters
from dpty.ptycho.solvers.shift_classes import LEAST_DIVISIONS, divisions_for, in_shift_classes, squared_slope
from dpty.ptycho.tiles import halos_of, summed

MOMENTUM_MAX_RISE = 1.1  # a residual that grew by more than this has overshot, and that epoch gets no momentum
# From a flat start, the epochs after which the object has enough detail to locate a frame, and to judge its flux.
POSITIONS_FROM = 2
FLUX_FROM = 1
# The epoch by which sound frames fit, so that outliers stand out. Frames that are still finding their place fit badly
# for longer.
SCREENING_FROM = 8
SCREENING_FROM_WITH_POSITIONS = 32
SCREENING_EVERY = 4  # epochs, in which the object recovers from a frame that was left out
# Rounded positions may leave this share of the last residual. Since errors add in squares, that raises it by 2%.
ROUNDING_SHARE = 0.2
REWEIGHTING_EVERY = 8  # epochs. The illumination changes slowly, and any weights that add up to 1 blend soundly


@dataclass(frozen=True, eq=False)
class PIEState(SharedState):
    probe_before_momentum: np.ndarray
    momentum: float = 0.0  # to apply to the object in this round
    annealed: int = 0  # the number of the coming epoch among those with shrinking steps; 0 before them
    correction: coarse.Correction = coarse.Correction()  # noqa: RUF009 (a tuple)


@dataclass(frozen=True, eq=False)
class PIETileState(TileState):
    object_before_momentum: np.ndarray
    position_steps: np.ndarray | None = None  # (frame, 2) the last ones
    # (y, x) this tile's weight where patches overlap. Between `step` and `absorb` the object is multiplied by it.
    blend_weight: np.ndarray | None = None
    weight_is_new: bool = False  # it is still this tile's illumination, not yet divided by that of all tiles


class PIESummary(NamedTuple):
    probe: np.ndarray  # times the number of frames
    frames: int
    misfit: float
    power: float
    slopes: Any  # the `coarse.Slopes` of the frames; 0 if no coarse correction follows
    amplitude_ratio: np.ndarray | float  # see `Fit`; 0 with no background


@dataclass(frozen=True, eq=False, kw_only=True)
class PIESolver(ScanSolver[PIETileState, PIEState, PIESummary]):
    """ePIE or rPIE on tiles, with momentum and the coarse phase correction if they are asked for."""

    tuning: PIEParameters = pie_parameters.RPIE
    grid: coarse.CoarseGrid | None = None  # None goes without the coarse phase correction
    fitting: Fitting = Fitting()  # noqa: RUF009 (a tuple)
    flat_start: bool = True  # the object has no detail yet
    drops_outliers: bool = False
    half: int | None = None  # visit only this half of the frames, 0 or 1

    def start(self, parameters: SharedParameters) -> PIEState:
        annealed = 0 if self.epochs is None else self.tuning.annealing_epoch(self.epochs, left=self.epochs)
        return PIEState(Status(), parameters, parameters.probe, annealed=annealed)

    def begin(self, data: TileData, local: TileState | None, shared: PIEState) -> PIETileState:
        frames = len(data.tile.frames)  # a streamed tile comes here as an outline, without its frames' data
        parameters = refinement.with_fitted_fields(self.first_parameters(data, local), frames, self.fitting)
        return PIETileState(parameters, parameters.object)

    def step(self, data: TileData, local: PIETileState, shared: PIEState) -> Stepped[PIETileState, PIESummary]:
        epoch = shared.status.epoch
        order = self._order(data, local, shared)
        steps = self._steps(shared, max(len(order), 1))
        locate = self.fitting.positions and (epoch >= POSITIONS_FROM or not self.flat_start)
        frames, order = in_shift_classes(data.frames, order, self._divisions(data, local, shared))
        swept, fit = data.backend.sweep(self.model, frames, parameters_of(shared, local), order, steps, locate=locate)

        slopes = None
        if self.grid is not None and not shared.annealed:
            slopes = coarse.reported(self.grid, coarse.slope_errors(data.centres[order], fit.measured, fit.modelled))
        summary = PIESummary(
            probe=swept.probe * len(order),
            frames=len(order),
            misfit=fit.misfit.sum(),
            power=data.power[order].sum(),
            slopes=slopes or 0,
            amplitude_ratio=0.0 if fit.amplitude_ratio is None else fit.amplitude_ratio,
        )
        stepped = replace(local, parameters=swept.tile)
        if len(order):
            stepped = self._refined(data, stepped, shared, order, fit)
        if not data.tile.sends:
            return Stepped(stepped, summary)

        weight = local.blend_weight
        weight_is_new = epoch % REWEIGHTING_EVERY == 0
        if weight is None or weight_is_new:
            placement = data.frames.placement.moved(local.parameters.per_frame.position_offset)
            weight = data.tile.stamped(brightness(swept.probe), placement.corner[order]) + 1e-20
        weighted = swept.object * weight
        stepped = replace(
            stepped,
            parameters=stepped.parameters.with_object(weighted),
            blend_weight=weight,
            weight_is_new=weight_is_new,
        )
        sent = (weighted, weight) if weight_is_new else (weighted,)
        return Stepped(stepped, summary, halos_of(data.tile, *sent))

    def update(self, shared: PIEState, total: PIESummary) -> PIEState:
        status = shared.status.advanced(relative_residual(total.misfit, total.power))
        converged = self.tuning.has_converged(status, shared.correction.errors)
        status, annealed = self.tuning.scheduled(status, self.epochs, shared.annealed, converged)

        residuals = status.residuals
        steady = len(residuals) > 1 and residuals[-1] < MOMENTUM_MAX_RISE * residuals[-2]
        momentum = self.tuning.momentum if steady and not status.done else 0.0
        probe = shared.parameters.probe
        if not self.constraints.fixed_probe:
            probe = self.constraints.on_probe(total.probe / np.float32(total.frames))
        parameters = shared.parameters.with_probe(probe + (probe - shared.probe_before_momentum) * np.float32(momentum))
        if self.fitting.background:
            parameters = refinement.with_better_background(parameters, np.divide(total.amplitude_ratio, total.frames))

        correction = shared.correction._replace(phase=None)
        if self.grid is not None and not annealed and not status.ended:
            correction = coarse.next_correction(self.grid, correction, total.slopes)
        return PIEState(status, parameters, probe, momentum, annealed, correction)

    def absorb(self, data: TileData, local: PIETileState, halos: Halos, shared: PIEState) -> PIETileState:
        tile = data.tile
        obj = local.parameters.object
        weight = local.blend_weight
        if weight is not None and local.weight_is_new:
            obj, total_weight = summed(tile, halos, obj, weight)
            obj = obj * (1 / total_weight)
            weight = weight / total_weight
        elif weight is not None:
            (obj,) = summed(tile, halos, obj)

        # obj + momentum * change, without temporaries the size of the patch
        ahead = obj - local.object_before_momentum
        ahead *= np.float32(shared.momentum)
        ahead += obj
        if self.grid is not None and shared.correction.phase is not None:
            phase = shared.correction.phase / self.model.interaction.slices
            factor = coarse.phase_factor(self.grid, phase, tile.origin, tile.shape)
            ahead *= factor
            obj = obj * factor
        ahead = self.constraints.on_object(ahead, tile.origin, ANNEALING_FACTOR**shared.annealed)
        return PIETileState(local.parameters.with_object(ahead), obj, local.position_steps, weight)

    def _order(self, data: TileData, local: PIETileState, shared: PIEState) -> np.ndarray:
        """Return the numbers of the tile's frames in the order in which this epoch visits them."""
        visited = used_frames(data, local.parameters)
        if self.half is not None:
            # Of each two frames in turn, one goes to either half, so that both cover the scan evenly.
            frames = np.arange(len(visited))
            coins = random_stream(self.seed, data.tile.index).integers(0, 2, len(visited))
            visited &= (frames + coins[frames // 2]) % 2 == self.half
        return random_stream(self.seed, shared.status.round, data.tile.index).permutation(np.flatnonzero(visited))

    def _divisions(self, data: TileData, local: PIETileState, shared: PIEState) -> int:
        """Return how finely this epoch rounds the positions, or 0 if it takes them as they are."""
        if data.frames.placement.shift is None or local.parameters.per_frame.position_offset is not None:
            return 0
        if shared.annealed or not self.tuning.is_followed_by_exact_epochs(self.epochs):
            return 0
        if not shared.status.residuals:
            return LEAST_DIVISIONS if self.flat_start else 0
        return divisions_for(squared_slope(local.parameters.object), ROUNDING_SHARE * shared.status.residuals[-1])

    def _steps(self, shared: PIEState, frames: int) -> PIESteps:
        steps = self.tuning.steps(shared.status.epoch, shared.annealed, frames, self.flat_start)
        # All slices move at once, and each of them could mend the whole error.
        object_step = steps.object_step / self.model.interaction.slices
        return PIESteps(object_step, 0.0 if self.constraints.fixed_probe else steps.probe_step, steps.alpha)

    def _refined(
        self, data: TileData, local: PIETileState, shared: PIEState, order: np.ndarray, fit: Fit
    ) -> PIETileState:
        """Return the tile's state with positions, fluxes and outliers revised by how the frames fitted in a sweep."""
        epoch = shared.status.epoch
        parameters = local.parameters
        position_steps = local.position_steps
        if fit.position_gradient is not None:
            position_steps = refinement.position_steps(
                len(data.power), order, fit.position_gradient, position_steps, self.tuning.converged_start
            )
            scale = (ANNEALING_FACTOR**shared.annealed) ** 0.5
            parameters = refinement.with_frames_moved(parameters, data.tile, position_steps * scale)
        if self.fitting.flux and (epoch >= FLUX_FROM or not self.flat_start):
            parameters = refinement.with_better_flux(parameters, order, fit)
        first_screening = SCREENING_FROM_WITH_POSITIONS if self.fitting.positions else SCREENING_FROM
        if self.drops_outliers and epoch >= first_screening and epoch % SCREENING_EVERY == 0:
            parameters = refinement.without_outliers(parameters, data, order, fit.misfit)
        return replace(local, parameters=parameters, position_steps=position_steps)


def rpie(context: SolverContext) -> PIESolver:
    """Return the solver of `--method rpie`: rPIE with momentum, annealing and the coarse phase correction."""
    grid = None if context.options.coarse_correction is False else context.grid
    tuning = pie_parameters.RPIE_NO_COARSE_CORRECTION if grid is None else pie_parameters.RPIE
    if context.model.interaction.slices > 1:
        tuning = pie_parameters.RPIE_MULTISLICE
    elif any(context.fitting) or context.several_modes:
        tuning = tuning.for_more_unknowns()
    return _solver(context, tuning.for_low_dose(context.low_dose_step_scale), grid)


def epie(context: SolverContext) -> PIESolver:
    """Return ePIE (Maiden and Rodenburg, Ultramicroscopy 109, 1256, 2009), unaccelerated by default."""
    return _solver(context, pie_parameters.EPIE, context.grid if context.options.coarse_correction else None)


def pie(context: SolverContext) -> PIESolver:
    """Return ePIE's update of the object alone, for a known probe."""
    solver = epie(context)
    return replace(solver, tuning=replace(solver.tuning, probe_step=0.0))


def _solver(context: SolverContext, tuning: PIEParameters, grid: coarse.CoarseGrid | None) -> PIESolver:
    return PIESolver(
        model=context.model,
        name=context.options.method,
        epochs=context.options.epochs,
        seed=context.seed,
        constraints=context.constraints,
        tuning=replace(tuning.with_options(context.options), converged_start=context.converged_start),
        grid=grid,
        fitting=context.fitting,
        flat_start=context.flat_start,
        drops_outliers=context.drops_outliers,
    )
