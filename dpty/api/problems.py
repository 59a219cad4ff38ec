"""The problems, by the kind of dataset that poses them. Each is imported only if it is used."""

from pkgutil import resolve_name

from dpty.api.problem import Problem
from dpty.store.schema import MATRIX, MATRIX_RESULT, SCAN, SCAN_RESULT, TRACE, TRACE_RESULT

PROBLEMS = {
    SCAN: "dpty.api.scans.problem:ScanProblem",
    TRACE: "dpty.api.traces.problem:TraceProblem",
    MATRIX: "dpty.api.matrices.problem:MatrixProblem",
}
RESULTS = {SCAN_RESULT: SCAN, TRACE_RESULT: TRACE, MATRIX_RESULT: MATRIX}


def problem_of(kind: str) -> type[Problem]:
    """For a kind of data, or of result."""
    return resolve_name(PROBLEMS[RESULTS.get(kind, kind)])
