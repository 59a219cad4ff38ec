"""One reconstruction of a scan, from the first look at its frames to the finished image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from dpty.engine.rounds import Engine, State
from dpty.engine.runners import Handle, Runner
from dpty.engine.solver import Partition, Status
from dpty.errors import warn
from dpty.maths.spectral_gap import optimal_rho
from dpty.ptycho import probes
from dpty.ptycho.checks import scan_step
from dpty.ptycho.data import Scan, TileData, load_tile
from dpty.ptycho.finish import FixGauge, Gauge, Measure
from dpty.ptycho.plan import embedded, make_constraints, stage_settings
from dpty.ptycho.solvers import METHODS
from dpty.ptycho.solvers.base import Patch, Shared, Stage
from dpty.ptycho.solvers.gap import SpectralGap, Tridiagonal
from dpty.ptycho.solvers.phase_start import PhaseStart
from dpty.ptycho.start import coarse_grid, find_probe
from dpty.ptycho.survey import Survey, survey
from dpty.ptycho.tiles import default_tile_count, lay_out, make_tiles
from dpty.settings import Settings

SCOUTING_EPOCHS = 30  # give the estimate of the object that the spectral gap is measured at


@dataclass(frozen=True, eq=False)
class Image:
    object: np.ndarray  # (y, x)
    probe: np.ndarray  # (mode, y, x), in the square root of the frames' unit
    corner: np.ndarray  # (frame, 2) of each window in the object, in pixels
    residuals: np.ndarray  # (epoch,)


class ScanRun:
    """Checks the settings when it is made, and computes nothing until `epochs` is called."""

    def __init__(self, scan: Scan, settings: Settings, probe: np.ndarray | None = None) -> None:
        self.scan, self.settings, self.stages = scan, settings, stage_settings(settings)
        self.constraints = make_constraints(scan, settings, probe)
        if probe is None and self.constraints.fixed_probe:
            probe = scan.probe
        self.given_probe = None if probe is None else embedded(probe, scan.optics.shape)
        period = settings.object_shape if settings.boundary == "periodic" else None
        self.layout = lay_out(scan.position, scan.optics.shape, period)
        self.tiles = make_tiles(self.layout, settings.tiles or default_tile_count(len(scan.position)))
        self.findings: dict[str, float] = {}  # what the run worked out for itself

    def epochs(self, runner: Runner) -> Iterator[tuple[Status, State]]:
        found = survey(self.scan)
        self.detector, probe = found.detector, self._first_probe(found, runner)
        loads = (partial(load_tile, tile, self.scan.frames(tile.frames), self.detector) for tile in self.tiles)
        engine = self.engine = Engine(
            runner, [Partition(load, tuple(t.sends)) for load, t in zip(loads, self.tiles, strict=True)]
        )
        patches, grid = None, None
        if self.scan.optics.transfer is None and self.settings.boundary is None:
            grid = coarse_grid(self.layout, probe, scan_step(self.scan.position))
        if grid is not None and self.settings.warm_up is not False:
            patches = engine.finish(PhaseStart(grid), Shared(Status(), probe)).locals
        earlier: tuple[float, ...] = ()
        for number, settings in enumerate(self.stages):
            stage = Stage(settings, self.constraints, grid, len(self.scan.position), self.detector.unit, number == 0)
            if settings.rho == "auto":
                stage = self._with_optimal_rho(stage, probe, patches)
            solver, seen = METHODS[str(settings.method)].make(stage), 0
            state = engine.begin(solver, solver.start(probe), patches)
            if number == 0:
                self._report_flaws(state)
            last = number + 1 == len(self.stages)
            for status, state in engine.run(solver.name, state):  # noqa: B020 (lets go of the first state)
                if status.epoch > seen:
                    seen = status.epoch
                    yield replace(status, residuals=earlier + status.residuals, done=status.done and last), state
            earlier += status.residuals
            patches, probe = engine.settle(state).locals, engine.shared(state).probe

    def image(self, status: Status, state: State) -> Image:
        """The result as it stands in `state`. Its last residual is measured anew, on exactly this image."""
        engine, root = self.engine, np.float32(np.sqrt(self.detector.unit))
        state = engine.settle(state)
        probe, factor = engine.shared(state).probe, None
        if self.constraints.fixed_probe and self.given_probe is not None:
            factor = float(np.linalg.norm(probe) * root / np.linalg.norm(self.given_probe))
        elif self.settings.boundary == "bright-field":
            factor = self.settings.boundary_value or 1.0
        state = engine.finish(FixGauge(factor, self.settings.boundary is None), Gauge(Status(), probe), state.locals)
        state = engine.finish(Measure(), Shared(Status(), engine.shared(state).probe), state.locals)
        shared = engine.shared(state)
        obj = np.ones(self.layout.extent, np.complex64)
        for tile, patch in zip(self.tiles, engine.collect(state, _object), strict=True):
            np.copyto(obj[tile.box], patch, where=tile.covered(self.layout.window))
        corner = self.layout.corner + (0.0 if self.layout.shift is None else self.layout.shift)
        return Image(obj, shared.probe * root, corner, np.array([*status.residuals[:-1], *shared.status.residuals]))

    def _first_probe(self, found: Survey, runner: Runner) -> np.ndarray:
        given, settings = self.given_probe, self.settings
        if given is None or not self.constraints.fixed_probe:
            return find_probe(self.scan, found, given, settings, self.constraints, runner)
        if settings.boundary == "bright-field":
            # The solvers see the known boundary as 1.
            return given * np.float32((settings.boundary_value or 1.0) / np.sqrt(found.detector.unit))
        return probes.with_power(given, float(found.mean_frame.sum()))

    def _with_optimal_rho(self, stage: Stage, probe: np.ndarray, patches: list[Handle] | None) -> Stage:
        if stage.flat:
            scouting = stage.settings.model_copy(update={"epochs": SCOUTING_EPOCHS, "schedule": None})
            scout = METHODS[str(scouting.method)].make(replace(stage, settings=scouting))
            state = self.engine.finish(scout, scout.start(probe), patches)
            patches, probe = state.locals, self.engine.shared(state).probe
        gap = SpectralGap(self.settings.seed, self.layout.period or self.layout.extent)
        second = self.engine.shared(self.engine.finish(gap, Tridiagonal(Status(), probe), patches)).second
        rho = optimal_rho(second, poisson=stage.settings.method == "poisson-drs")
        self.findings |= {"lambda_2": second, "rho": rho}
        return replace(stage, settings=stage.settings.model_copy(update={"rho": rho}))

    def _report_flaws(self, state: State) -> None:
        missing, negative = np.sum(self.engine.collect(state, _flaws), axis=0)
        if missing:
            warn(f"Masked {missing} values in the frames that are NaN, infinite or the detector's mark for no data.")
        if negative:
            warn(f"Clipped {negative} negative values in the frames to zero.")


def _object(data: TileData, local: Patch) -> np.ndarray:
    return local.object


def _flaws(data: TileData, local: Patch) -> tuple[int, int]:
    return data.flaws
