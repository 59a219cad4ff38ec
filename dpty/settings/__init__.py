"""The one model of the keywords, the command-line options, the config file and the record in a result."""

from __future__ import annotations

import json
import os
import tomllib
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from dpty.errors import InputError
from dpty.settings.base import Options
from dpty.settings.common import Flow, Output, Placement, Resuming, Solving, Splitting
from dpty.settings.matrices import MatrixSolving
from dpty.settings.scan_solving import ScanModel, ScanSolving
from dpty.settings.scans import ScanFrames, ScanGeometry, ScanReading
from dpty.settings.traces import TraceAxes, TraceSolving

READING: tuple[type[Options], ...] = (ScanGeometry, ScanFrames, TraceAxes)
SOLVING: tuple[type[Options], ...] = (Solving, ScanSolving, ScanModel, Splitting, Flow, TraceSolving, MatrixSolving)


class Settings(
    Solving,
    ScanSolving,
    ScanModel,
    Splitting,
    Flow,
    TraceSolving,
    MatrixSolving,
    ScanReading,
    TraceAxes,
    Placement,
    Resuming,
    Output,
):
    def record(self) -> dict[str, Any]:
        """As plain JSON. An array or a dataset is named by its type."""
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return json.loads(json.dumps({k: v for k, v in values.items() if v is not None}, default=_plain))


FILES = {name for name, field in Settings.model_fields.items() if field.json_schema_extra == {"metavar": "FILE"}}


def read_config(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The settings in a TOML, YAML or JSON file. Files that it names are relative to it."""
    import yaml

    path = Path(path)
    try:
        raw = path.read_bytes()
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        values = tomllib.loads(text) if path.suffix.lower() == ".toml" else yaml.safe_load(text.expandtabs()) or {}
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(
            f"Cannot read the config file {path}: {error}. It must be TOML (.toml), YAML or JSON."
        ) from None
    if not isinstance(values, dict):
        raise InputError(f"The config file {path} must hold settings by name, such as 'epochs: 50'; TOML needs .toml.")
    return located(values, path.parent)


def located(values: dict[Any, Any], folder: Path) -> dict[str, Any]:
    """Settings as a config file in `folder` spells them, with the files that they name found from there."""
    values = {str(name).replace("-", "_"): value for name, value in values.items()}
    return {k: str(folder / v) if k in FILES and isinstance(v, str) else v for k, v in values.items()}


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    if getattr(value, "shape", None) == ():
        return value.item()
    return os.fspath(value) if isinstance(value, os.PathLike) else f"<{type(value).__name__}>"
