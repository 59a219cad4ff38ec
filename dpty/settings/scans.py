"""Options for ptychographic scans."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from dpty.settings.base import (
    Count,
    Counts,
    Energy,
    Length,
    Lengths,
    Options,
    Rotation,
    SignedLength,
    flag,
    option,
    pair,
    quantity,
    within,
)
from dpty.units import ELECTRON_VOLT

Voltage = Annotated[float, quantity("voltage"), within(1001, 1e7, "V", "300kV")]
BeamAngle = Annotated[float, quantity("angle"), within(1e-9, 0.5, "rad", "20mrad")]
PixelAngle = Annotated[float, quantity("angle"), within(1e-12, 0.05, "rad", "0.8mrad")]


def _centre(value: Any) -> Any:
    if isinstance(value, str) and value.strip().lower() == "middle":
        return "middle"
    try:
        y, x = map(float, value.split(",") if isinstance(value, str) else value)
    except (TypeError, ValueError):
        raise ValueError(f"{value!r} is neither a pixel as Y,X nor the word middle") from None
    return y, x


class ScanFrames(Options):
    """Scan frames (pixels are those of the source, before cropping and binning)"""

    dataset: Annotated[str, AfterValidator(lambda name: name.strip("/"))] | None = option(
        "Path of the frames in an HDF5, .mat or .npz file; in a folder, a pattern such as 'scan_*.tif'.", "NAME"
    )
    mask: Any = option("File with the detector mask, true or 1 where usable.", "FILE")
    dark: Any = option("File or folder of frames with no beam, or one number. Their mean is subtracted.", "FILE")
    saturation: Annotated[float, Field(gt=0)] | None = option("Values from this count up are left out.", "X")
    centred: bool | None = option("Zero frequency is in the middle of the frames, not at [0, 0]. Default: detected.")
    beam_centre: Annotated[tuple[float, float] | Literal["middle"], BeforeValidator(_centre)] | None = option(
        "Pixel of the direct beam, from 0, or middle. Default: the file's, unless it is clearly off.", "Y,X"
    )
    crop: Counts | None = option("Keep this many pixels around the beam; y,x if they differ.", "N")
    bin: Count | None = option("Then add up N x N pixels.", "N")


class ScanGeometry(Options):
    """Scan geometry (adds to the file's, or replaces it)"""

    energy: Annotated[Energy, within(1e-21, 1e-12, "J", "8.8keV")] | None = option(
        "Photon energy, such as 8.8keV.", "ENERGY"
    )
    wavelength: Length | None = option("Wavelength, in place of the energy.", "LENGTH")
    distance: Length | None = option("From the sample to the detector.", "LENGTH")
    detector_pixel: Lengths | None = option("Detector pixel size; y,x if they differ.", "LENGTH")
    pixel_size: Lengths | None = option("Object pixel size, in place of the far-field geometry above.", "LENGTH")
    near_field: bool | None = option("The detector is in the near field.")
    focus_distance: SignedLength | None = option("From the focus to the sample, for a near-field cone beam.", "LENGTH")
    positions: Any = option("File of positions (frame, 2), as y, x; FILE:Y,X names arrays or columns.", "FILE")
    position_unit: str | None = option("Unit of the positions: pixel, m, mm, um, nm.", "UNIT")
    scan_shape: Counts | None = option("Rows and columns of a raster. Default: those of a 4-D array.", "Y,X")
    scan_step: Lengths | None = option("Of that raster, in place of --positions; y,x if they differ.", "LENGTH")
    rotation: Rotation | None = option("Of the scan against the detector, from x towards y, such as 85deg.", "ANGLE")
    voltage: Voltage | None = option("Of an electron beam, such as 300kV, in place of the energy.", "VOLTAGE")
    angular_pixel: Annotated[tuple[PixelAngle, PixelAngle], BeforeValidator(pair)] | None = option(
        "Angle per detector pixel, such as 0.8mrad, in place of its size and distance.", "ANGLE"
    )
    convergence_angle: BeamAngle | None = option(
        "Half angle, such as 20mrad. Gives the angle per pixel by the bright-field disc.", "ANGLE"
    )
    defocus: SignedLength | None = option("From the focus on to the sample: positive is overfocus.", "LENGTH")

    @model_validator(mode="after")
    def _no_rivals(self) -> Self:
        for rivals in (
            ("energy", "wavelength", "voltage"),
            ("positions", "scan_step"),
            ("pixel_size", "angular_pixel"),
        ):
            given = [flag(name) for name in rivals if getattr(self, name) is not None]
            if len(given) > 1:
                raise ValueError(f"Give {given[0]} or {given[1]}, not both")
        return self

    @model_validator(mode="after")
    def _electrons_have_a_voltage(self) -> Self:
        wide = (self.convergence_angle or 0) > 5e-3 or max(self.angular_pixel or [0]) > 1e-4
        if wide and (self.energy or 0) >= 3e4 * ELECTRON_VOLT:
            raise ValueError(
                "--energy is that of photons, and these angles are an electron microscope's. "
                "Give --voltage for electrons, or --wavelength if they are photons"
            )
        return self


class ScanReading(ScanFrames, ScanGeometry):
    pass


class ScanSimulation(Options):
    """Simulated scan"""

    side: Annotated[int, Field(ge=2)] = option("The scan has side x side positions.", "N", 24)
    size: Annotated[int, Field(ge=16)] = option("Frame width in pixels.", "N", 128)
    photons: Annotated[float, Field(gt=0, le=1e11)] = option("In the beam, for each frame.", "N", 2e6)
    pattern: Literal["raster", "spiral"] = option("raster (whole pixels) or spiral (fractional).", "NAME", "raster")
    defocus: Annotated[float, Field(ge=-1, le=1)] = option("Signed width of the beam, in windows.", "X", 0.45)
    near_field: bool = option("A cone beam in the near field.", default=False)
    seed: Annotated[int, Field(ge=0)] = option("Of the object, the positions and the noise.", "N", 0)


class CodedSimulation(Options):
    probe_size: Annotated[int, Field(ge=3)] = 60
    jitter: Annotated[int, Field(ge=0)] = 4
    rank: Literal["full", "one"] = "full"
    correlation: Annotated[float, Field(ge=0, le=1)] = 0.0
    boundary: Literal["periodic", "bright-field"] = "periodic"
    boundary_value: Annotated[float, Field(gt=0)] = 255.0
    start_error: Annotated[float, Field(ge=0, le=1)] = 0.5
    photons: Annotated[float, Field(gt=0)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
