"""One reconstruction of a scan, from the first look at its frames to the finished image."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np

from dpty.engine.rounds import Engine, State
from dpty.engine.runners import Runner
from dpty.engine.solver import Partition, Status
from dpty.errors import warn
from dpty.ptycho.checks import scan_step
from dpty.ptycho.data import Scan, TileData, load_tile
from dpty.ptycho.finish import FixGauge, Gauge, Measure
from dpty.ptycho.solvers import METHODS
from dpty.ptycho.solvers.base import Patch, Shared, Stage
from dpty.ptycho.start import coarse_grid, find_probe
from dpty.ptycho.survey import survey
from dpty.ptycho.tiles import default_tile_count, lay_out, make_tiles
from dpty.settings import Settings


@dataclass(frozen=True, eq=False)
class Image:
    object: np.ndarray  # (y, x)
    probe: np.ndarray  # (mode, y, x), in the square root of the frames' unit
    corner: np.ndarray  # (frame, 2) of each window in the object, in pixels
    residuals: np.ndarray  # (epoch,)


class ScanRun:
    def __init__(self, scan: Scan, settings: Settings, runner: Runner, probe: np.ndarray | None = None) -> None:
        count = settings.tiles or default_tile_count(len(scan.position))
        self.scan, self.settings = scan, settings
        self.layout = lay_out(scan.position, scan.optics.shape)
        self.tiles = make_tiles(self.layout, count)
        found = survey(scan)
        self.detector = found.detector
        self.probe = find_probe(
            scan, found, probe, settings.modes or (1 if probe is None else len(probe)), settings.seed, runner
        )
        loads = (partial(load_tile, tile, scan.frames(tile.frames), self.detector) for tile in self.tiles)
        self.engine = Engine(
            runner, [Partition(load, tuple(t.sends)) for load, t in zip(loads, self.tiles, strict=True)]
        )

    def epochs(self) -> Iterator[tuple[Status, State]]:
        far = self.scan.optics.transfer is None
        grid = coarse_grid(self.layout, self.probe, scan_step(self.scan.position)) if far else None
        stage = Stage(self.settings, self.settings.epochs, grid)
        solver = METHODS[str(self.settings.method)](stage)
        state = self.engine.begin(solver, solver.start(self.probe))
        self._report_flaws(state)
        seen = 0
        for status, reached in self.engine.run(solver.name, state):
            if status.epoch > seen:
                seen = status.epoch
                yield status, reached

    def image(self, status: Status, state: State) -> Image:
        """The result as it stands in `state`. Its last residual is measured anew, on exactly this image."""
        engine = self.engine
        state = engine.settle(state)
        state = engine.finish(FixGauge(), Gauge(Status(), engine.shared(state).probe), state.locals)
        state = engine.finish(Measure(), Shared(Status(), engine.shared(state).probe), state.locals)
        shared = engine.shared(state)
        obj = np.ones(self.layout.extent, np.complex64)
        for tile, patch in zip(self.tiles, engine.collect(state, _object), strict=True):
            obj[tile.box] = patch
        corner = self.layout.corner + (0.0 if self.layout.shift is None else self.layout.shift)
        residuals = np.array([*status.residuals[:-1], *shared.status.residuals])
        return Image(obj, shared.probe * np.float32(np.sqrt(self.detector.unit)), corner, residuals)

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
