"""Turns the settings into stages and constraints, and refuses those that do not fit together."""

from __future__ import annotations

import numpy as np

from dpty.errors import InputError
from dpty.maths.projections import PROJECTION_METHODS, projection_rule
from dpty.ptycho.constraints import Constraints
from dpty.ptycho.data import Scan
from dpty.ptycho.solvers import METHODS
from dpty.settings import Settings
from dpty.settings.base import check_method, flag

METHOD_OPTIONS = {name for method in METHODS.values() for name in method.options}


def stage_settings(settings: Settings) -> list[Settings]:
    """The settings of each stage in turn."""
    if not settings.stages:
        return [_checked(settings.model_copy(update={"method": settings.method or "rpie"}))]
    for name in sorted(settings.model_fields_set & {"method", "epochs", *METHOD_OPTIONS}):
        raise InputError(f"With stages, give {name} inside each stage that needs it.")
    for name in sorted({name for stage in settings.stages for name in stage} - {"method", "epochs", *METHOD_OPTIONS}):
        raise InputError(f"A stage takes method, epochs and the method's own options, not {name!r}.")
    common = settings.given(Settings)
    return [_checked(Settings.checked({**common, "method": "rpie", **stage})) for stage in settings.stages]


def _checked(stage: Settings) -> Settings:
    method = str(stage.method)
    check_method(method, METHODS, "scan")
    for name in sorted((stage.model_fields_set & METHOD_OPTIONS) - set(METHODS[method].options)):
        raise InputError(f"{flag(name)} does not apply to the method {method}. Leave it out.")
    if method in PROJECTION_METHODS:
        projection_rule(method, 1.0 if stage.rho == "auto" else stage.rho, stage.beta)
    return stage


def state_arrays(stage: Settings) -> int:
    """How many arrays the size of the frames the stage's solver keeps."""
    if stage.method not in PROJECTION_METHODS or stage.method == "ap":
        return 0
    return 2 if stage.schedule == "inner-loops" else 1


def make_constraints(scan: Scan, settings: Settings, probe: np.ndarray | None) -> Constraints:
    """`probe` (mode, y, x) is the user's, and may be smaller than the frames."""
    window = scan.optics.shape
    size = settings.probe_size or (window if probe is None else probe.shape[1:])
    if np.any(np.greater(size, window)):
        raise InputError(f"The probe size {tuple(size)} exceeds that of the frames, {window}. Give a smaller one.")
    if settings.refine_probe is False and probe is None and scan.probe is None:
        raise InputError("--no-refine-probe needs a known probe. Give it with --probe.")
    if (settings.boundary is None) != (settings.object_shape is None):
        raise InputError("--boundary and --object-shape go together. Give both, or neither.")
    unknown = None
    if settings.boundary == "bright-field" and settings.object_shape:
        # The object's first pixel lies half a window before the first position.
        first = np.round(np.array(window) // 2 - scan.position.min(0)).astype(int)
        unknown = np.array([first, first + settings.object_shape])
    support = None if tuple(size) == window else embedded(np.ones(size, bool), window)
    return Constraints(settings.refine_probe is False, support, settings.flat_probe, unknown)


def embedded(field: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """`field` (..., y, x) amid zeros, with its pixel [n//2, n//2] on that of the window."""
    margins = [(n // 2 - m // 2, n - m - (n // 2 - m // 2)) for n, m in zip(window, field.shape[-2:], strict=True)]
    return np.pad(field, [(0, 0)] * (field.ndim - 2) + margins)
