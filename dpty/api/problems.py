"""The problems, by the kind of dataset that poses them."""

from dpty.api.problem import Problem
from dpty.api.scan_problem import ScanProblem
from dpty.store.schema import SCAN

PROBLEMS: dict[str, type[Problem]] = {SCAN: ScanProblem}
