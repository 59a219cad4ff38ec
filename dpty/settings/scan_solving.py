"""Options of the scan solvers."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dpty.settings.base import Count, Counts, Length, Options, Rotation, option, pair, within


def _stages(value: Any) -> Any:
    if not isinstance(value, str):
        return value
    return [dict(zip(("method", "epochs"), part.strip().split(":", 1), strict=False)) for part in value.split(",")]


class ScanSolving(Options):
    """Scan solver"""

    modes: Count | None = option("Incoherent probe modes. Default: 1.", "N")
    probe: Any = option("Start from this probe: an array file or an earlier result.", "FILE")
    object: Any = option("Start from this object: an earlier result of the scan, or an array file.", "FILE")
    refine_probe: bool | None = option("Fit the probe, as is the default; without, it is known.")
    warm_up: bool | None = option("Refine the probe on a patch and start the phase from the data. Default: yes.")
    probe_size: Counts | None = option("The probe is zero outside this many pixels: the frames are oversampled.", "N")
    flat_probe: bool = option("The probe's amplitude is the same all over.", default=False)
    boundary: Literal["periodic", "bright-field"] | None = option("periodic or bright-field. Default: free.", "NAME")
    object_shape: Counts | None = option("With a boundary: the object's pixels, from position 0.", "Y,X")
    boundary_value: Annotated[float, Field(gt=0)] | None = option("The object in the bright field. Default: 1.", "X")
    schedule: Literal["one-step", "inner-loops"] | None = option(
        "Of blind Douglas-Rachford: one-step (the default) or inner-loops.", "NAME"
    )
    restart_loops: bool = option("Start each inner loop from the projected field.", default=False)
    stages: Annotated[list[dict[str, Any]], BeforeValidator(_stages)] | None = option(
        "Methods in turn, with their epochs: drs:50,rpie.", "LIST"
    )


class ScanModel(Options):
    """Scan model"""

    refine_positions: bool | None = option("Default: if a trial shows that it helps.")
    fit_flux: bool | None = option("Fit each frame's flux. Default: if a trial shows that it helps.")
    fit_background: bool = option("Fit a background that all frames share.", default=False)
    keep_frames: bool = option("Keep dead and outlying frames.", default=False)
    orientation: Annotated[int, Field(ge=0, le=7)] | None = option(
        "Of the positions: 4 swaps y and x, 2 flips y, 1 flips x; add them. Default: found.", "N"
    )
    turn: Rotation | None = option("Then turn the positions from x towards y, as in 5deg.", "ANGLE")
    find_rotation: bool | None = option("Search for that angle. Default: for electrons.")
    slices: Count | None = option("Of a thick sample. Default: 1.", "N")
    thickness: Annotated[Length, within(0, 0.5, "m", "12um")] | None = option(
        "Of the sample; slices lie thickness / slices apart.", "LENGTH"
    )
    phase_only: bool = option("The object's amplitude is 1.", default=False)
    amplitude_bounds: (
        Annotated[tuple[Annotated[float, Field(ge=0)], Annotated[float, Field(gt=0)]], BeforeValidator(pair)] | None
    ) = option("On the object's amplitude.", "LOW,HIGH")
    probe_support: Annotated[float, Field(gt=0)] | None = option(
        "The probe is zero outside a disc this many windows wide.", "X"
    )
    total_variation: Annotated[float, Field(ge=0)] | None = option(
        "Smooths the object and keeps its edges; try 0.05.", "X"
    )
    resolution: bool = option("Measure it, by Fourier ring correlation of two half scans.", default=False)
