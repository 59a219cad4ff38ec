"""The scan solvers, by the name that users give."""

from collections.abc import Callable

from dpty.ptycho.solvers import sweeps
from dpty.ptycho.solvers.base import ScanSolver, Stage

METHODS: dict[str, Callable[[Stage], ScanSolver]] = {"rpie": sweeps.rpie}
