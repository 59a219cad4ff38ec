"""The one model of the keywords, the command-line options, the config file and the record in a result."""

from __future__ import annotations

import difflib
import json
import os
import tomllib
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator

from dpty.errors import InputError
from dpty.units import parse_quantity


def _quantity(dimension: str) -> BeforeValidator:
    return BeforeValidator(partial(parse_quantity, dimension=dimension))


def _pair(value: Any) -> Any:
    """One value for both axes, or two as y,x."""
    parts = (
        value.split(",")
        if isinstance(value, str)
        else list(value)
        if getattr(value, "ndim", 0) or isinstance(value, list | tuple)
        else [value]
    )
    return parts * 2 if len(parts) == 1 else parts


SignedLength = Annotated[float, _quantity("length")]
Length = Annotated[float, Field(gt=0), _quantity("length")]
Lengths = Annotated[tuple[Length, Length], BeforeValidator(_pair)]
Energy = Annotated[float, Field(gt=0), _quantity("energy")]
Count = Annotated[int, Field(gt=0)]


def option(text: str, metavar: str | None = None, default: Any = None) -> Any:
    return Field(default, description=text, json_schema_extra={"metavar": metavar})


class Options(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    @classmethod
    def checked(cls, values: Mapping[str, Any]) -> Self:
        """The options, or an InputError in plain words. None means not given."""
        for name in values.keys() - cls.model_fields.keys():
            raise InputError(f"There is no setting {name!r}.{suggestion(str(name), cls.model_fields)}")
        try:
            return cls(**{name: value for name, value in values.items() if value is not None})
        except ValidationError as error:
            problem = error.errors()[0]
            where = f"Bad value for {flag(str(problem['loc'][0]))}: " if problem["loc"] else ""
            shown = "" if problem["type"] == "value_error" else f", not {problem['input']!r}"
            raise InputError(f"{where}{problem['msg'].removeprefix('Value error, ')}{shown}.") from None

    def given(self, group: type[Options]) -> dict[str, Any]:
        """The options of `group` that were set."""
        return {name: getattr(self, name) for name in group.model_fields if name in self.model_fields_set}


class ScanGeometry(Options):
    """Scan geometry (adds to the file's, or replaces it)"""

    energy: Energy | None = option("Photon energy, such as 8.8keV.", "ENERGY")
    wavelength: Length | None = option("Wavelength, in place of the energy.", "LENGTH")
    distance: Length | None = option("From the sample to the detector.", "LENGTH")
    detector_pixel: Lengths | None = option("Detector pixel size; y,x if they differ.", "LENGTH")
    pixel_size: Lengths | None = option("Object pixel size, in place of the far-field geometry above.", "LENGTH")
    near_field: bool | None = option("The detector is in the near field.")
    focus_distance: SignedLength | None = option("From the focus to the sample, for a near-field cone beam.", "LENGTH")
    positions: Any = option("File of positions (frame, 2), as y, x.", "FILE")
    position_unit: str | None = option("Unit of the positions: pixel, m, mm, um, nm.", "UNIT")
    mask: Any = option("File with the detector mask, true or 1 where usable.", "FILE")
    centred: bool | None = option("Zero frequency is in the middle of the frames, not at [0, 0]. Default: detected.")

    @model_validator(mode="after")
    def _one_wavelength(self) -> Self:
        if self.energy and self.wavelength:
            raise ValueError("Give --energy or --wavelength, not both")
        return self


class Solving(Options):
    """Solver"""

    method: str | None = option("The algorithm. Default: rpie.", "NAME")
    epochs: Count | None = option("Run exactly this many. Default: until converged.", "N")
    seed: Annotated[int, Field(ge=0)] = option("Of all random choices.", "N", 0)
    tiles: Count | None = option("Partitions of the data. Default: from its size alone.", "N")


class ScanSolving(Options):
    """Scan solver"""

    modes: Count | None = option("Incoherent probe modes. Default: 1.", "N")
    probe: Any = option("Start from this probe: an array file or an earlier result.", "FILE")


class Placement(Options):
    """Where it runs"""

    threads: Count | None = option("Threads in this process, or in each worker. Default: all cores.", "N")
    workers: Count | None = option("Start a local Dask cluster with this many processes.", "N")
    scheduler: str | None = option("Use the Dask cluster at this address.", "ADDRESS")

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.scheduler and (self.workers or self.threads):
            raise ValueError("--scheduler uses a cluster as it is: leave out --workers and --threads")
        return self


class Output(Options):
    """Output"""

    overwrite: bool = option("Replace an existing output.", default=False)


READING: tuple[type[Options], ...] = (ScanGeometry,)
SOLVING: tuple[type[Options], ...] = (Solving, ScanSolving)


class Settings(Solving, ScanSolving, ScanGeometry, Placement, Output):
    def record(self) -> dict[str, Any]:
        """As plain JSON. An array or a dataset is named by its type."""
        values = {name: getattr(self, name) for name in type(self).model_fields}
        return json.loads(json.dumps({k: v for k, v in values.items() if v is not None}, default=_plain))


class ScanSimulation(Options):
    """Simulated scan"""

    side: Annotated[int, Field(ge=2)] = option("The scan has side x side positions.", "N", 24)
    size: Annotated[int, Field(ge=16)] = option("Frame width in pixels.", "N", 128)
    photons: Annotated[float, Field(gt=0, le=1e11)] = option("In the beam, for each frame.", "N", 2e6)
    pattern: Literal["raster", "spiral"] = option("raster (whole pixels) or spiral (fractional).", "NAME", "raster")
    defocus: Annotated[float, Field(ge=-1, le=1)] = option("Signed width of the beam, in windows.", "X", 0.45)
    near_field: bool = option("A cone beam in the near field.", default=False)
    seed: Annotated[int, Field(ge=0)] = option("Of the object, the positions and the noise.", "N", 0)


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
    values = {str(name).replace("-", "_"): value for name, value in values.items()}
    files = {name for name, field in Settings.model_fields.items() if field.json_schema_extra == {"metavar": "FILE"}}
    return {k: str(path.parent / v) if k in files and isinstance(v, str) else v for k, v in values.items()}


def flag(name: str) -> str:
    return "--" + name.replace("_", "-")


def suggestion(word: str, known: Iterable[str]) -> str:
    nearest = difflib.get_close_matches(word.lower(), list(known), n=1, cutoff=0.5)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""


def _plain(value: Any) -> Any:
    if isinstance(value, BaseModel):
        return value.model_dump(exclude_none=True)
    return os.fspath(value) if isinstance(value, os.PathLike) else f"<{type(value).__name__}>"
