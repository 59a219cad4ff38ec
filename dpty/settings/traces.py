"""Options for FROG traces."""

from __future__ import annotations

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from dpty.settings.base import Count, Length, Options, SignedLength, option, quantity, within

Time = Annotated[float, quantity("time"), within(-1e-6, 1e-6, "s", "5fs")]
Duration = Annotated[Time, Field(gt=0)]
Frequency = Annotated[float, Field(gt=0), quantity("frequency")]
GridSize = Annotated[int, Field(ge=16, le=8192)]
GeometryName = Annotated[
    Literal["shg", "pg", "tg", "sd", "thg", "xfrog", "xfrog-pg"], BeforeValidator(lambda name: str(name).lower())
]
_GEOMETRIES = "shg, pg, tg, sd, thg, xfrog, or xfrog-pg (gated by the reference's intensity)."


class TraceAxes(Options):
    """Trace axes and geometry (add to the file's, or replace them)"""

    geometry: GeometryName | None = option(f"{_GEOMETRIES} Default: shg.", "NAME")
    gate: Any = option("XFROG's known pulse: a five-column file or an earlier result.", "FILE")
    gate_wavelength: Length | None = option("Centre wavelength of the gate, which fixes that of the pulse.", "LENGTH")
    trace_mask: Any = option("File with a mask (delay, colour), true or 1 where usable.", "FILE")
    delays: Any = option("File with the delays, or the positions of the delay stage.", "FILE")
    wavelengths: Any = option("File with the signal's wavelengths.", "FILE")
    frequencies: Any = option("File with the signal's frequencies.", "FILE")
    delay_step: Time | None = option("Between even delays, such as 5fs.", "TIME")
    wavelength_step: SignedLength | None = option("Between even wavelengths; may be negative.", "LENGTH")
    centre_wavelength: Length | None = option("Of the signal, at index n//2 of even wavelengths.", "LENGTH")
    delay_unit: str | None = option("Of listed delays: fs, ps; or mm, um for a stage passed twice.", "UNIT")
    spectral_unit: str | None = option("Of listed wavelengths or frequencies: nm, um, THz.", "UNIT")
    delay_axis: Literal["rows", "columns"] | None = option(
        "Each delay is one of the file's rows, or of its columns. Default: detected.", "NAME"
    )


class TraceSolving(Options):
    """Trace preparation and solver"""

    grid: GridSize | None = option("Points in time and in frequency. Default: from the signal's extent.", "N")
    time_step: Duration | None = option("Of the grid. Default: from the signal's extent.", "TIME")
    zero_delay: Time | None = option("Where the pulses overlap, on the file's delay axis. Default: fitted.", "TIME")
    signal_centre: Frequency | None = option("Of the grid, such as 750THz. Default: the centroid.", "FREQUENCY")
    subtract: Literal["edges", "constant", "none"] | None = option(
        "Background: edges (the outermost delays, colour by colour), constant or none. Default: chosen.", "NAME"
    )
    full_scale: Annotated[float, Field(gt=0)] | None = option(
        "Mask pixels from this count up. Default: the highest, if it repeats; inf masks none.", "X"
    )
    measured_spectrum: Any = option("File of wavelength in nm and intensity, to check the trace against.", "FILE")
    bootstrap: Annotated[int, Field(ge=2)] | None = option("Estimate uncertainties from this many samples.", "N")
    sampling: Literal["rows", "samples"] | None = option(
        "Blocks of bsga: rows (one delay, the default) or samples (N random pixels, as in its paper).", "NAME"
    )
    initial: Any = option("Start: spectral, marginal, or a pulse (five-column file or earlier result).", "START")


class TraceSimulation(Options):
    """Simulated trace"""

    geometry: GeometryName = option(_GEOMETRIES, "NAME", "shg")
    size: GridSize = option("Points in time and in frequency.", "N", 128)
    shots: Count | None = option("A series of this many different pulses. Default: one trace.", "N")
    time_bandwidth: Annotated[float, Field(ge=0.6)] = option("Product of rms widths (at least 0.5).", "X", 2.0)
    noise: Annotated[float, Field(ge=0)] = option("Additive, as a share of the peak.", "X", 0.005)
    stride: Count = option("Time steps between delays.", "L", 1)
    time_step: Duration = option("Of the grid.", "TIME", 5e-15)
    wavelength: Length = option("Of the pulse.", "LENGTH", 8e-7)
    seed: Annotated[int, Field(ge=0)] = option("Of the pulses and the noise.", "N", 0)
