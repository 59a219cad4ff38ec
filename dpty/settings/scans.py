"""Options for ptychographic scans."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dpty.settings.base import Energy, Length, Lengths, Options, SignedLength, option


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
