"""Compares a finished image with the measured frames, so that its verdict will not need them."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np

from dpty.engine.rounds import State
from dpty.ptycho.data.loading import Outline
from dpty.ptycho.diagnostics.halves import Halves, Solution, compare_halves
from dpty.ptycho.diagnostics.misfit import LARGE_ERROR, Misfit, measure_misfit, noise_of_frames, typical_frames
from dpty.ptycho.model.detector_noise import DetectorNoise
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.parameters import Parameters, SharedParameters
from dpty.ptycho.model.prior import with_damped_scattering
from dpty.ptycho.run import ScanRun
from dpty.ptycho.solvers.base import TileState

# Frames that vary by more than this many times their noise's variance, and of which the image leaves less than
# CLEAR_SHARE of that contrast unexplained, leave no room for a wrong image. The halves are then spared.
BRIGHT_MISFIT = 10.0
CLEAR_SHARE = 0.05


class ExampleFrame(NamedTuple):
    """A frame that fits neither better nor worse than most. Both forms are in the frames' unit, less the dark frame."""

    number: int
    measured: np.ndarray  # (ky, kx), 0 where it is unusable
    modelled: np.ndarray


class Inspection(NamedTuple):
    noise: DetectorNoise  # in the frames' unit
    misfit: Misfit
    halves: Halves | None  # None where the misfit alone leaves no doubt
    example: ExampleFrame

    def record(self) -> dict[str, float | bool]:
        """Return the figures as the result's attribute `evidence` holds them."""
        return {
            "gain": float(self.noise.gain),
            "read_noise": float(self.noise.read_noise),
            "counts": self.noise.counts,
            "misfit": self.misfit.of_image,
            "blank_misfit": self.misfit.of_blank,
            "chance_misfit": self.misfit.chance,
            "unevenness": self.misfit.unevenness,
            **({} if self.halves is None else self.halves._asdict()),
        }


def inspect(run: ScanRun, state: State[TileState, Any], solution: Solution, frame_misfit: np.ndarray) -> Inspection:
    """Return the evidence on the `solution` that the tiles hold in `state`, given the misfit of each frame."""
    scan, tiled, model = run.scan, run.tiled, run.plan.model
    detector, mean_frame = tiled.detector, run.survey.mean_frame
    chosen = typical_frames(frame_misfit, solution.used, scan.mask.size)
    is_chosen = np.zeros(len(frame_misfit), bool)
    is_chosen[chosen] = True
    holders = [tile.index for tile in tiled.tiles if is_chosen[tile.frames].any()]
    by_number: dict[int, np.ndarray] = {}
    for frames in tiled.engine.collect(state, partial(_modelled_frames, model, solution.shared, chosen), holders):
        by_number |= frames
    modelled = np.array([by_number[number] for number in chosen])
    measured = detector.intensities(scan.frames(chosen)())

    noise = noise_of_frames(measured, modelled, mean_frame, detector.count)
    judged = with_damped_scattering(modelled, mean_frame, noise) if tiled.setup.constraints.smoothness else modelled
    misfit = measure_misfit(measured, judged, mean_frame, noise)
    halves = None
    is_clearly_right = misfit.of_blank >= BRIGHT_MISFIT and misfit.unexplained <= CLEAR_SHARE
    is_clearly_wrong = misfit.unexplained > LARGE_ERROR
    if not (is_clearly_right or is_clearly_wrong):
        survey = run.survey._replace(detector=detector)  # whose mask the start may have widened
        halves = compare_halves(scan, survey, model, run.plan.init.backend, noise, solution, misfit.of_blank)

    median_fit = frame_misfit[chosen].argsort()[len(chosen) // 2]
    is_usable = ~np.isnan(measured[median_fit])
    example = ExampleFrame(
        number=int(chosen[median_fit]),
        measured=np.where(is_usable, measured[median_fit] * detector.unit, 0),
        modelled=np.where(is_usable, modelled[median_fit] * detector.unit, 0),
    )
    return Inspection(noise.scaled(detector.unit), misfit, halves, example)


def _modelled_frames(
    model: ForwardModel, shared: SharedParameters, chosen: np.ndarray, data: Outline, local: TileState
) -> dict[int, np.ndarray]:
    """Return the intensities of those `chosen` frames that the tile has, by their numbers in the scan."""
    own = np.flatnonzero(np.isin(data.tile.frames, chosen))
    frames = model.frames(Parameters(shared, local.parameters), data.tile.placement, own)
    return dict(zip(data.tile.frames[own].tolist(), frames, strict=True))
