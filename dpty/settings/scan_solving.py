"""Options of the scan solvers, and of the model that they fit."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, model_validator

from dpty.settings.base import Count, Counts, Length, Options, Rotation, option, pair, within

Positive = Annotated[float, Field(gt=0)]
NotNegative = Annotated[float, Field(ge=0)]
BelowOne = Annotated[float, Field(ge=0, lt=1)]


def _stages(value: object) -> object:
    """Read a text such as "drs:50,rpie" as a list of stages. Anything else is left to the validation."""
    if not isinstance(value, str):
        return value
    stages = []
    for part in value.split(","):
        method, colon, epochs = part.strip().partition(":")
        stages.append({"method": method, "epochs": epochs} if colon else {"method": method})
    return stages


class ScanSolving(Options):
    """Scan solver"""

    modes: Count | None = option("Number of incoherent probe modes. Default: as many as the data support.", "N")
    probe: Any = option("Start from this probe: an array file or an earlier result.", "FILE")
    object: Any = option("Start from this object: an earlier result of the scan, or an array file.", "FILE")
    refine_probe: bool | None = option("Fit the probe. Turn it off if the probe is known. Default: yes.")
    warm_up: bool | None = option(
        "First refine the probe on a patch of the scan, and start the phase from the data. Default: yes."
    )
    probe_size: Counts | None = option("The probe is zero outside this many pixels: the frames are oversampled.", "N")
    flat_probe: bool = option("The probe's amplitude is the same everywhere.", default=False)
    boundary: Literal["periodic", "bright-field"] | None = option(
        "What lies beyond the object's edge: periodic or bright-field. Default: nothing is assumed.", "NAME"
    )
    object_shape: Counts | None = option("With --boundary: the object's size in pixels, from position 0.", "Y,X")
    boundary_value: Positive | None = option("The object's value in a bright-field boundary. Default: 1.", "X")
    schedule: Literal["one-step", "inner-loops"] | None = option(
        "How Douglas-Rachford methods alternate between object and probe: one-step (the default) or inner-loops.",
        "NAME",
    )
    restart_loops: bool = option("Start each inner loop from the modelled field.", default=False)
    stages: Annotated[list[dict[str, Any]], BeforeValidator(_stages)] | None = option(
        "Methods to run in turn, each with its epochs, as in drs:50,rpie.", "LIST"
    )
    backend: Literal["auto", "array", "lanes", "cuda"] | None = option(
        "The code that computes: array (runs every model, on either device), lanes (fast, CPU) or cuda. "
        "Default: auto, the fastest that supports the model.",
        "NAME",
    )
    tolerance: BelowOne | None = option(
        "Expert: converged when the last quarter of the epochs lowers the residual by less than this share. "
        "Default: 0.025 for plain rpie, else 0.01.",
        "X",
    )
    object_step: Positive | None = option(
        "Expert: the object's step in the PIE methods; alpha in Maiden and Rodenburg (2009). "
        "Default: 0.8 for rpie, 1 for epie.",
        "X",
    )
    probe_step: Positive | None = option(
        "Expert: the probe's step for each frame; beta in Maiden and Rodenburg (2009). "
        "Default: it shrinks with the frames in a tile.",
        "X",
    )
    alpha: Annotated[float, Field(gt=0, le=1)] | None = option(
        "Expert: the regularisation of rPIE in Maiden, Johnson and Li (2017). Default: 0.25 for rpie, 1 for epie.", "X"
    )
    momentum: BelowOne | None = option(
        "Expert: the share of each epoch's change that the PIE methods add once more. "
        "Default: 0.6 to 0.85 for rpie, 0 for epie.",
        "X",
    )
    coarse_correction: bool | None = option(
        "Expert: correct the phase's low frequencies from the frames' centres of mass. Default: for far-field rpie."
    )

    @model_validator(mode="before")
    @classmethod
    def _cuda_implies_gpu(cls, values: dict[str, Any]) -> dict[str, Any]:
        if values.get("backend") == "cuda" and "device" in cls.model_fields:
            return {"device": "gpu", **values}
        return values


class ScanModel(Options):
    """Scan model"""

    noise: str | None = option(
        "The noise model: amplitude or poisson. Default: auto, which is poisson for the methods auto and ml.", "NAME"
    )
    refine_positions: bool | None = option("Fit each frame's position. Default: if a trial shows that it helps.")
    fit_flux: bool | None = option("Fit each frame's flux. Default: if a trial shows that it helps.")
    fit_background: bool | None = option(
        "Fit a background that all frames share. Default: if a trial shows that it helps."
    )
    probe_variation: Annotated[int, Field(ge=0, le=32)] | None = option(
        "Let the probe vary from frame to frame by this many components. Default: 3 if a trial shows that it helps.",
        "K",
    )
    limit_aperture: bool | None = option(
        "The probe has no light outside its lens's aperture. Default: if the data allow it."
    )
    smoothness_prior: bool | None = option(
        "Damp the finest detail of the object, as far as noise has drowned it. Default: if the frames are noisy."
    )
    keep_frames: bool = option("Keep dead and outlying frames.", default=False)
    orientation: Annotated[int, Field(ge=0, le=7)] | None = option(
        "How to map the positions: 4 swaps y and x, 2 flips y, 1 flips x; add them. Default: found from the data.", "N"
    )
    turn: Rotation | None = option("After --orientation, rotate the positions from x towards y, as in 5deg.", "ANGLE")
    find_rotation: bool | None = option("Search for the scan's rotation. Default: yes; with rpie, only for electrons.")
    slices: Count | None = option("Model a thick sample as this many slices. Default: 1.", "N")
    thickness: Annotated[Length, within(0, 0.5, "m", "12um")] | None = option(
        "The sample's thickness. Slices lie thickness / slices apart.", "LENGTH"
    )
    phase_only: bool | None = option("The object's amplitude is 1. Default: at a low dose, if the data allow it.")
    amplitude_bounds: Annotated[tuple[NotNegative, Positive], BeforeValidator(pair)] | None = option(
        "Keep the object's amplitude between these bounds.", "LOW,HIGH"
    )
    probe_support: Positive | None = option("The probe is zero outside a disc this many windows wide.", "X")
    total_variation: NotNegative | None = option(
        "The weight of a penalty that smooths the object and keeps its edges; try 0.05.", "X"
    )
    resolution: bool = option("Measure the resolution, by Fourier ring correlation of two half scans.", default=False)
