"""The scan solvers, by the name that users give."""

from dpty.ptycho.solvers.base import ScanSolver
from dpty.ptycho.solvers.sweeps import Sweeps

METHODS: dict[str, type[ScanSolver]] = {"rpie": Sweeps}
