"""One reconstruction of a scan, from the first look at its frames to its last epoch."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from dpty.engine.memory import plan_memory
from dpty.engine.rounds import State
from dpty.engine.runners import Runner
from dpty.engine.solver import Status
from dpty.errors import Notice, warn
from dpty.maths.spectral_gap import optimal_rho, second_value_of
from dpty.ptycho.data.loading import Scan
from dpty.ptycho.fallback import backend_in_use
from dpty.ptycho.initialise.auto import choose_setup
from dpty.ptycho.initialise.by_trials.warm_up import search_and_warm_up
from dpty.ptycho.initialise.given import Start
from dpty.ptycho.initialise.interface import PendingSetup, Setup, setup_as_asked
from dpty.ptycho.initialise.model_choice import aperture_of
from dpty.ptycho.initialise.orientation import Orientation
from dpty.ptycho.initialise.phase_start import PhaseStart
from dpty.ptycho.initialise.survey import Survey, survey_scan
from dpty.ptycho.model import probes
from dpty.ptycho.plan import Plan, make_plan
from dpty.ptycho.solvers import METHODS
from dpty.ptycho.solvers.base import AnyScanSolver, MethodOptions, SharedState, SolverContext
from dpty.ptycho.solvers.gap import GapState, SpectralGap
from dpty.ptycho.solvers.stages import noise_of
from dpty.ptycho.tiled import Estimate, TiledScan
from dpty.ptycho.tiles import lay_out, make_tiles
from dpty.settings import Settings

# With rho = 1, before the spectral gap is measured. The gap is that at a solution, so a flat object would not do.
SCOUTING_EPOCHS = 30
# The engine checks the memory again after the start, which takes seconds. A larger scan is not worth tiling twice.
MOST_FRAMES_CHECKED_EARLY = 2**16


class ScanRun:
    """Checks the settings when it is made, and computes nothing until `epochs` is called."""

    survey: Survey
    tiled: TiledScan
    estimate: Estimate  # what the next stage begins with

    def __init__(self, scan: Scan, settings: Settings, start: Start) -> None:
        self.scan = scan
        self.start = start
        self.plan = make_plan(scan, settings, start)
        self.backend = self.plan.backend  # or the one that the workers have fallen back to
        self.residuals = start.residuals  # of the epochs before the present stage
        self.findings: dict[str, float] = {}  # what the run worked out for itself, for the result's attributes

    def epochs(self, runner: Runner) -> Iterator[tuple[Status, State]]:
        """Survey the frames, find a start, and run the stages. Yield the status and the state after each epoch."""
        _check_memory(self.scan, self.plan, runner)
        self.survey = survey_scan(self.scan, self.plan.keep_frames, for_likelihood=self.plan.uses_likelihood)
        resumed_stage = self._resume(runner)
        if resumed_stage is None:
            self._load(find_setup(self.scan, self.survey, self.plan, self.start, runner), runner)
            self.estimate = first_estimate(self.tiled, self.start)

        for number in range(resumed_stage or 0, len(self.plan.stages)):
            options = self.plan.stages[number]
            flat_start = number == 0 and self.start.object is None and self.tiled.setup.object is None
            if options.rho == "auto":
                if number != resumed_stage:
                    self.findings |= find_rho(self.tiled, options, self.estimate, flat_start)
                options = replace(options, rho=self.findings["rho"])
            solver = make_solver(self.tiled, options, flat_start, self.start.converged)
            yield from self._run_stage(solver, number, is_last=number == len(self.plan.stages) - 1)

    def _load(self, pending: PendingSetup, runner: Runner) -> None:
        self.tiled = TiledScan(self.scan, self.plan, self.start, self.survey.detector, pending, runner)

    def _resume(self, runner: Runner) -> int | None:
        """If there is a checkpoint, load the tiles as its run did, and return the number of the stage that it is in."""
        notes = runner.checkpoints.saved_notes() if runner.checkpoints else None
        if not notes:
            return None
        self.findings = notes["findings"]
        self.residuals = notes["residuals"]
        self._load(PendingSetup.ready(notes["setup"]), runner)
        self.estimate = Estimate(self.tiled.setup.parameters, None)  # the engine replaces it with the saved states
        return notes["stage"]

    def _run_stage(self, solver: AnyScanSolver, number: int, is_last: bool) -> Iterator[tuple[Status, State]]:
        """Take `self.estimate` through one solver, with checkpoints, and yield after each epoch."""
        engine = self.tiled.engine
        if engine.runner.checkpoints:
            engine.runner.checkpoints.notes = {
                "setup": self.tiled.setup,
                "findings": self.findings,
                "stage": number,
                "residuals": self.residuals,
                "epochs": len(self.residuals),
            }
        shared = solver.start(self.estimate.shared)
        rounds = engine.run(solver.name, engine.begin(solver, shared, self.estimate.tiles), number)
        del self.estimate  # lets the workers free the objects that the solver began with
        epoch = 0
        for status, state in rounds:
            if status.epoch > epoch:
                if self.backend == self.plan.backend and (epoch == 0 or status.done):  # workers may join in between
                    self.backend = backend_in_use(self.tiled, state)
                epoch = status.epoch
                yield replace(status, residuals=self.residuals + status.residuals, done=status.done and is_last), state
        self.residuals += status.residuals
        self.estimate = self.tiled.estimate(state)


def find_setup(scan: Scan, survey: Survey, plan: Plan, start: Start, runner: Runner) -> PendingSetup:
    """Return the first probe, the scan's orientation, and the choice of what else to fit."""
    is_given = start.object is not None or plan.constraints.fixed_probe
    if plan.init.probe is not None and is_given:
        return PendingSetup.ready(_with_asked_aperture(_given_setup(plan.init.probe, survey, plan, start), plan))
    if plan.init.uses_pilot:
        thin = PendingSetup.ready(choose_setup(scan, survey, plan.init, runner))
    else:
        thin = search_and_warm_up(scan, survey, plan.init, runner)

    def wait() -> Setup:
        setup = _with_asked_aperture(thin.wait(), plan)
        probe = plan.model.interaction.entrance_probe(setup.parameters.probe)
        return setup._replace(parameters=setup.parameters.with_probe(probe))

    return PendingSetup(thin.first, wait)


def _with_asked_aperture(setup: Setup, plan: Plan) -> Setup:
    """Return the setup with the aperture of its probe, if --limit-aperture asks for one and no pilot has found it."""
    if not plan.init.limit_aperture or setup.constraints.aperture is not None:
        return setup
    aperture = aperture_of(setup.parameters.probe)
    if aperture is None:
        message = "The beam lights most of the detector, so it shows no aperture, and --limit-aperture has no effect."
        warn(Notice("no-aperture", message))
    return setup._replace(constraints=replace(setup.constraints, aperture=aperture))


def first_estimate(tiled: TiledScan, start: Start) -> Estimate:
    """Return the setup's parameters with the first object: the user's, the coarse phase start, or a clear one."""
    plan, engine, shared = tiled.plan, tiled.engine, tiled.setup.parameters
    if tiled.setup.object is not None:
        start = Start(object=tiled.setup.object)
    if start.object is not None:
        makers = [start.tile_maker(tile, 1 / plan.boundary_value) for tile in tiled.tiles]
        return Estimate(shared, engine.make_locals(makers))
    if tiled.start_grid is None or not plan.init.warm_up:
        return Estimate(shared, None)
    phase_start = PhaseStart(plan.model, tiled.start_grid, tiled.detector, finds_vortices=plan.init.uses_pilot)
    estimate = tiled.estimate(engine.finish(phase_start, SharedState(Status(), shared)))
    return estimate._replace(shared=shared) if plan.constraints.fixed_probe else estimate


def make_solver(
    tiled: TiledScan, options: MethodOptions, flat_start: bool, converged_start: bool = False
) -> AnyScanSolver:
    """Return the solver of one stage."""
    plan, setup, detector = tiled.plan, tiled.setup, tiled.detector
    context = SolverContext(
        options=options,
        model=plan.model.with_noise(noise_of(options, plan.noise, setup.noise, detector.unit)),
        constraints=setup.constraints,
        fitting=setup.fitting,
        seed=plan.init.seed,
        layout=tiled.layout,
        noise=setup.noise,
        pilot_residual=setup.pilot_residual,
        mostly_noise=setup.mostly_noise,
        several_modes=plan.several_modes,
        drops_outliers=not plan.keep_frames,
        grid=tiled.grid,
        low_dose_step_scale=detector.low_dose_step_scale,
        flat_start=flat_start,
        converged_start=converged_start,
    )
    return METHODS[options.method].make(context)


def find_rho(tiled: TiledScan, options: MethodOptions, estimate: Estimate, flat_start: bool) -> dict[str, float]:
    """Return the second singular value `lambda_2` near the solution, and the `rho` that is best for it."""
    engine, layout = tiled.engine, tiled.layout
    scout = make_solver(tiled, replace(options, epochs=SCOUTING_EPOCHS, schedule=None), flat_start)
    if flat_start:
        estimate = tiled.estimate(engine.finish(scout, scout.start(estimate.shared), estimate.tiles))
    gap = SpectralGap(tiled.plan.model, tiled.plan.init.seed, layout.period or layout.extent)
    state = engine.finish(gap, GapState(Status(), estimate.shared), estimate.tiles)
    second = second_value_of(engine.shared(state).tridiagonal)
    return {"lambda_2": second, "rho": scout.model.noise.rho_scale * optimal_rho(second)}


def _check_memory(scan: Scan, plan: Plan, runner: Runner) -> None:
    """Refuse a run that cannot fit, before any work is spent on it."""
    if len(scan.position) > MOST_FRAMES_CHECKED_EARLY:
        return
    tiles = make_tiles(lay_out(scan.position, scan.geometry.shape), plan.tiles)
    plan_memory([plan.footprint(tile) for tile in tiles], runner.budget)


def _given_setup(probe: np.ndarray, survey: Survey, plan: Plan, start: Start) -> Setup:
    """Return the setup for a probe that is taken as it is, because it is known or comes with its object."""
    unit = survey.detector.unit
    given = probe * np.float32(plan.boundary_value / np.sqrt(unit))
    probe = probes.with_modes(given, plan.init.modes)
    if start.object is None and plan.constraints.unknown_region is None:
        # Nothing ties its scale to the frames. The gauge gives the user's scale back at the end.
        probe = probes.with_power(probe, float(survey.mean_frame.sum()))
    setup = setup_as_asked(probe, plan.init.orientation or Orientation(), survey, plan.init)
    parameters = setup.parameters
    if start.background is not None:
        parameters = parameters.with_background((start.background / unit).astype(np.float32))
    if start.probe_variation is not None:
        variation = start.probe_variation * np.float32(plan.boundary_value / np.sqrt(unit))
        # The variation belongs to the first mode as it was given, so the modes must stay as they are.
        parameters = replace(parameters, probe=given, probe_variation=variation)
    smoothness = None if plan.init.smoothness_prior is False else start.smoothness
    if plan.init.smoothness_prior and smoothness is None:
        message = (
            "--smoothness-prior has no effect, since a given object or a fixed probe skips the pilot, which finds its "
            "weights. Give only the --probe, and let it be refined."
        )
        warn(Notice("no-prior", message))
    return setup._replace(parameters=parameters, constraints=replace(setup.constraints, smoothness=smoothness))
