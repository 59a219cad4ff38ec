"""Distributed phase retrieval. The names in `__all__` are the public API; the modules behind them may change."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from dpty.errors import DataWarning, InputError, Interrupted, RunError
from dpty.version import __version__

if TYPE_CHECKING:
    from dpty import metrics, operators
    from dpty.api.export import export
    from dpty.api.matrices.measurements import measurements_from_arrays
    from dpty.api.opening import open, save
    from dpty.api.reconstruction import iterate, reconstruct
    from dpty.api.scans.coded_simulation import simulate_coded_scan
    from dpty.api.scans.geometry import scan_from_arrays
    from dpty.api.scans.simulation import object_error, simulate_scan
    from dpty.api.traces.axes import trace_from_arrays
    from dpty.api.traces.simulation import simulate_trace
    from dpty.api.watching import watch
    from dpty.plots import plot
    from dpty.reports.report import report, verdict

__all__ = [
    "DataWarning",
    "InputError",
    "Interrupted",
    "RunError",
    "__version__",
    "export",
    "iterate",
    "measurements_from_arrays",
    "metrics",
    "object_error",
    "open",
    "operators",
    "plot",
    "reconstruct",
    "report",
    "save",
    "scan_from_arrays",
    "simulate_coded_scan",
    "simulate_scan",
    "simulate_trace",
    "trace_from_arrays",
    "verdict",
    "watch",
]

# Imported on first use, so that `dpty --help` does not wait for xarray and Dask.
_HOMES = {
    "simulate_coded_scan": "api.scans.coded_simulation",
    "export": "api.export",
    "measurements_from_arrays": "api.matrices.measurements",
    "simulate_trace": "api.traces.simulation",
    "trace_from_arrays": "api.traces.axes",
    "iterate": "api.reconstruction",
    "object_error": "api.scans.simulation",
    "open": "api.opening",
    "reconstruct": "api.reconstruction",
    "watch": "api.watching",
    "plot": "plots",
    "report": "reports.report",
    "verdict": "reports.report",
    "save": "api.opening",
    "scan_from_arrays": "api.scans.geometry",
    "simulate_scan": "api.scans.simulation",
}


def __getattr__(name: str) -> Any:
    if name in ("metrics", "operators"):
        return import_module(f"dpty.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'dpty' has no attribute {name!r}")
    return getattr(import_module(f"dpty.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
