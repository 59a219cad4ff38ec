"""The record of what a run switched on or left off by itself, and why."""

from __future__ import annotations

from dpty.ptycho.initialise.interface import SMOOTHNESS_PRIOR, Choice
from dpty.ptycho.model.constraints import PURE_PHASE
from dpty.ptycho.run import ScanRun
from dpty.ptycho.solvers.auto import AutoState
from dpty.ptycho.solvers.base import SharedState

TWIN = "twin"
UNDECIDED_TWIN = "undecided twin"
FILES_PROBE = "file's probe"


def choices_of(run: ScanRun, last: SharedState) -> tuple[Choice, ...]:
    """Return the choices of an earlier result that this run goes on from, of its start, and of its `last` solver."""
    made = [*_inherited(run), *run.tiled.setup.choices]
    if run.plan.uses_likelihood:
        noise = run.tiled.setup.noise.scaled(run.tiled.detector.unit)
        kind = "counts" if noise.counts else "a camera's readings"
        figures = f"a gain of {noise.gain:.3g} and a read noise of {noise.read_noise:.3g}, in their own unit"
        made.append(Choice("detector noise", True, f"The frames scatter like {kind}, with {figures}."))
    if isinstance(last, AutoState):
        made += _of_solver(last)
    return tuple({choice.term: choice for choice in made}.values())


def _of_solver(state: AutoState) -> list[Choice]:
    made = []
    if state.shaken_at:
        times = "once" if len(state.shaken_at) == 1 else f"{len(state.shaken_at)} times"
        reason = f"The fit stalled with some frames far worse than the others, so sweeps shook it {times}."
        made.append(Choice("shaking", True, reason))
    if state.raster_pattern:
        reason = f"The object held a pattern with the raster's period, of {state.raster_pattern:.1%} rms."
        made.append(Choice("raster grid removal", True, reason))
    elif state.raster_pattern is not None:
        made.append(Choice("raster grid removal", False, "The object held no pattern with the raster's period."))
    return made


def _inherited(run: ScanRun) -> list[Choice]:
    """Return the earlier result's choices. One that this run has not kept says so."""
    setup = run.tiled.setup
    in_force = {
        "modes": len(setup.parameters.probe) > 1,
        "probe variation": setup.parameters.probe_variation is not None,
        "pure phase": setup.constraints.amplitude_bounds == PURE_PHASE,
        SMOOTHNESS_PRIOR: setup.constraints.smoothness is not None,
        "aperture": setup.constraints.aperture is not None,
    }
    inherited = []
    for choice in run.start.choices:
        if choice.used and not in_force.get(choice.term, True):
            choice = Choice(choice.term, False, "The earlier result had it, and this run went on without it.")
        elif not choice.used and in_force.get(choice.term, False):
            continue  # the user has asked for it since
        inherited.append(choice)
    return inherited
