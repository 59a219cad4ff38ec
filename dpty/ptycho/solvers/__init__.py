"""The scan solvers, by the name that users give."""

from collections.abc import Callable
from typing import NamedTuple

from dpty.maths.projections import PROJECTION_METHODS
from dpty.ptycho.solvers import flow, splitting, sweeps
from dpty.ptycho.solvers.base import ScanSolver, Stage


class Method(NamedTuple):
    make: Callable[[Stage], ScanSolver]
    options: tuple[str, ...]  # those that only some methods take


METHODS = {
    "rpie": Method(sweeps.rpie, ("step",)),
    "epie": Method(sweeps.epie, ("step", "decay")),
    "pie": Method(sweeps.pie, ("step", "decay")),
    "af": Method(flow.amplitude_flow, ("step", "decay", "smoothing")),
    "saf": Method(flow.stochastic_amplitude_flow, ("step", "decay", "smoothing", "draws", "probabilities")),
    **dict.fromkeys(PROJECTION_METHODS, Method(splitting.splitting, ("rho", "beta", "schedule", "restart_loops"))),
}
