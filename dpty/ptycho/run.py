"""One reconstruction of a scan, from the first look at its frames to the finished image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpty.engine.rounds import Engine, State
from dpty.engine.runners import Handle, Runner
from dpty.engine.solver import Partition, Status
from dpty.errors import InputError, warn
from dpty.maths.spectral_gap import optimal_rho
from dpty.ptycho import probes
from dpty.ptycho.checks import scan_step
from dpty.ptycho.coarse import Grid
from dpty.ptycho.data import Outline, Scan, batches, footprint, load_tile
from dpty.ptycho.finish import FixGauge, Gauge, Measure
from dpty.ptycho.mosaic import Mosaic
from dpty.ptycho.plan import embedded, make_constraints, stage_settings, state_arrays
from dpty.ptycho.solvers import METHODS
from dpty.ptycho.solvers.base import Patch, Shared, Stage
from dpty.ptycho.solvers.gap import SpectralGap, Tridiagonal
from dpty.ptycho.solvers.phase_start import PhaseStart
from dpty.ptycho.start import coarse_grid, find_probe
from dpty.ptycho.survey import Survey, survey
from dpty.ptycho.tiles import Tile, default_tile_count, lay_out, make_tiles
from dpty.settings import Settings

SCOUTING_EPOCHS = 30  # give the estimate of the object that the spectral gap is measured at


@dataclass(frozen=True, eq=False)
class Image:
    object: Mosaic
    probe: np.ndarray  # (mode, y, x), in the square root of the frames' unit
    corner: np.ndarray  # (frame, 2) of each window in the object, in pixels
    residuals: np.ndarray  # (epoch,)


class Start(NamedTuple):
    """What the user brings."""

    probe: np.ndarray | None = None  # (mode, y, x), perhaps smaller than the frames
    object: Any = None  # (y, x), perhaps lazy; it goes with the probe as they are
    residuals: tuple[float, ...] = ()  # of the run that this one continues


class ScanRun:
    """Checks the settings when it is made, and computes nothing until `epochs` is called."""

    def __init__(self, scan: Scan, settings: Settings, start: Start) -> None:
        self.scan, self.settings, self.start, self.stages = scan, settings, start, stage_settings(settings)
        self.constraints, probe = make_constraints(scan, settings, start.probe), start.probe
        if probe is None and self.constraints.fixed_probe:
            probe = scan.probe
        self.given_probe = None if probe is None else embedded(probe, scan.optics.shape)
        period = settings.object_shape if settings.boundary == "periodic" else None
        self.layout = lay_out(scan.position, scan.optics.shape, period)
        if start.object is not None and start.object.shape != self.layout.extent:
            raise InputError(
                f"The starting object has shape {start.object.shape}, and this scan needs {self.layout.extent}. "
                "Give only its --probe."
            )
        self.tiles = make_tiles(
            self.layout, settings.tiles or default_tile_count(len(scan.position), scan.optics.shape)
        )
        self.findings: dict[str, Any] = {}  # what the run worked out for itself

    def epochs(self, runner: Runner) -> Iterator[tuple[Status, State]]:
        found = survey(self.scan)
        self.detector = replace(found.detector, kernel="cuda" if self.settings.device == "gpu" else "lanes")
        engine = self.engine = Engine(runner, [self._partition(tile) for tile in self.tiles])
        notes = runner.checkpoints and runner.checkpoints.saved_notes()
        if notes:
            first, earlier, probe, self.findings = (notes[name] for name in ("stage", "residuals", "probe", "findings"))
        else:
            first, earlier, probe = 0, self.start.residuals, self._first_probe(found, runner)
        patches = None if notes else self._first_patches(probe)
        for number, settings in list(enumerate(self.stages))[first:]:
            flat = number == 0 and self.start.object is None
            stage = Stage(
                settings, self.constraints, self._grid(probe), len(self.scan.position), self.detector.unit, flat
            )
            if settings.rho == "auto":
                if not (notes and number == first):
                    self._find_rho(stage, probe, patches)
                stage = replace(stage, settings=settings.model_copy(update={"rho": self.findings["rho"]}))
            if runner.checkpoints:
                runner.checkpoints.notes = {
                    "stage": number,
                    "residuals": earlier,
                    "epochs": len(earlier),
                    "probe": probe,
                    "findings": self.findings,
                }
            solver, seen, last = METHODS[str(settings.method)].make(stage), 0, number + 1 == len(self.stages)
            rounds, patches = engine.run(solver.name, engine.begin(solver, solver.start(probe), patches), number), None
            for status, state in rounds:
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
        _report_flaws(*shared.flaws)
        obj = Mosaic(engine, state, self.tiles, self.layout.extent)
        corner = self.layout.corner + (0.0 if self.layout.shift is None else self.layout.shift)
        return Image(obj, shared.probe * root, corner, np.array([*status.residuals[:-1], *shared.status.residuals]))

    def _partition(self, tile: Tile) -> Partition:
        load = partial(load_tile, tile, batches(self.scan, tile), self.detector)
        size = footprint(tile, self.settings.modes or 1, max(map(state_arrays, self.stages)))
        return Partition(load, tuple(tile.sends), size, Outline(tile))

    def _grid(self, probe: np.ndarray) -> Grid | None:
        if self.scan.optics.transfer is not None or self.settings.boundary:
            return None
        return coarse_grid(self.layout, probe, scan_step(self.scan.position))

    def _first_patches(self, probe: np.ndarray) -> list[Handle] | None:
        if self.start.object is not None:
            scale = 1 / (self.settings.boundary_value or 1.0)
            return self.engine.seed([partial(_read_patch, self.start.object[tile.box], scale) for tile in self.tiles])
        if self.settings.warm_up is False or (grid := self._grid(probe)) is None:
            return None
        return self.engine.finish(PhaseStart(grid), Shared(Status(), probe)).locals

    def _first_probe(self, found: Survey, runner: Runner) -> np.ndarray:
        given, settings = self.given_probe, self.settings
        if given is not None and self.start.object is not None:
            scale = np.float32((settings.boundary_value or 1.0) / np.sqrt(found.detector.unit))
            return probes.with_modes(given * scale, settings.modes or len(given))
        if given is None or not self.constraints.fixed_probe:
            return find_probe(self.scan, found, given, settings, self.constraints, runner)
        if settings.boundary == "bright-field":
            # The solvers see the known boundary as 1.
            return given * np.float32((settings.boundary_value or 1.0) / np.sqrt(found.detector.unit))
        return probes.with_power(given, float(found.mean_frame.sum()))

    def _find_rho(self, stage: Stage, probe: np.ndarray, patches: list[Handle] | None) -> None:
        if stage.flat:
            scouting = stage.settings.model_copy(update={"epochs": SCOUTING_EPOCHS, "schedule": None})
            scout = METHODS[str(scouting.method)].make(replace(stage, settings=scouting))
            state = self.engine.finish(scout, scout.start(probe), patches)
            patches, probe = state.locals, self.engine.shared(state).probe
        gap = SpectralGap(self.settings.seed, self.layout.period or self.layout.extent)
        second = self.engine.shared(self.engine.finish(gap, Tridiagonal(Status(), probe), patches)).second
        rho = optimal_rho(second, poisson=stage.settings.method == "poisson-drs")
        self.findings |= {"lambda_2": second, "rho": rho}


def _report_flaws(missing: int, negative: int) -> None:
    if missing:
        warn(f"Masked {missing} values in the frames that are NaN, infinite or the detector's mark for no data.")
    if negative:
        warn(f"Clipped {negative} negative values in the frames to zero.")


def _read_patch(part: Any, scale: float) -> Patch:
    values = part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
    return Patch(np.asarray(values, np.complex64) * np.float32(scale))
