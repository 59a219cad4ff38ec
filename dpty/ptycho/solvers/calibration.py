"""Measures how strongly the frames depend on each unknown, which sets the unknowns' units and the stopping rule.

The curvatures are the diagonal of the Gauss-Newton matrix, roughly. They decide how soon maximum likelihood converges,
and not what it converges to.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from dpty.ptycho.data.loading import TileData
from dpty.ptycho.model import probes
from dpty.ptycho.model.constraints import PURE_PHASE, Constraints
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.interaction import projected
from dpty.ptycho.model.parameters import Parameters, SharedParameters
from dpty.ptycho.solvers import unknowns
from dpty.ptycho.solvers.base import Fitting
from dpty.ptycho.solvers.nodes import Blocks
from dpty.ptycho.solvers.shift_classes import squared_slope
from dpty.ptycho.solvers.smooth_unknowns import SmoothUnknown, displacement_curvature
from dpty.ptycho.tiles import Tile

MODELLED_FRAMES = 4  # of each tile. They show how the frames vary, which is needed only to within a factor of two
DIM_OBJECT = 0.03  # of the most light on a pixel. Dimmer pixels move less, or the rim would fill with noise
DIM_PUPIL = 0.3  # the same for the probe's phase at the detector, which means little where the probe is dark
# The shares of their ideal length that steps of the probe get. Its pixels and its aberrations mend the same errors as
# the object does, so whole steps of all three overshoot. Under a strong scatterer, the frames' contrast understates
# how the loss curves along the aberrations: three times their share needs twice the epochs there.
PROBE_STEP = 0.5
ABERRATION_STEP = 0.08
MIXTURE_STEP = 0.2  # with less, weak modes take more epochs to find their power, and more gains nothing
# Floors under curvatures that vanish while the object is flat or the weights are zero. Without them the first steps of
# these unknowns would be far too long.
LEAST_CONTRAST = 1e-3
FLAT_CONTRAST = 0.1  # assumed while the object has no detail to tell it by
LEAST_BACKGROUND_SHARE = 0.03
LEAST_MODE_SHARE = 0.2
LEAST_WEIGHT = 0.03
FIRST_WEIGHT = 0.2


class TileCalibration(NamedTuple):
    """Sums over one tile. "Light" is the intensity that the tile's frames together cast on a pixel of the object."""

    frames: int
    light: float
    transmitted: float  # light times |object|^2
    displacement: float  # the curvatures along all frames' positions; 0 if those are not refined
    slope_power: float  # the object's `squared_slope`, times the number of frames
    area: float  # in pixels, of what is well lit
    peaks: list[float]  # of the light
    curvatures: Blocks  # of each smooth unknown
    squared_weights: float  # of the probe's variation
    # From a few modelled frames, scaled to all of the tile's:
    intensity: np.ndarray  # (ky, kx)
    contrast: float  # the squared differences of the amplitudes from their mean over the frames
    informative: float  # the number of pixels that expect more than the noise's floor


@dataclass(frozen=True, eq=False)
class Calibration:
    """What the whole scan's sums amount to."""

    shared_unknowns: tuple[unknowns.SharedUnknown, ...]
    smooth_unknowns: tuple[SmoothUnknown, ...]
    dim_light: float  # what is added to the light, to give the curvature along a pixel of the object
    frame_power: float
    position_curvature: float
    weight_curvature: np.ndarray | None  # (component,)
    object_unknowns: float  # real numbers in the lit part of the object
    signal: float  # the loss of a model in which all frames are alike, without the noise
    informative: float  # pixels in all frames
    slope_power: float  # the object's `squared_slope`
    tile_frames: float  # on average


def calibrate_tile(
    model: ForwardModel,
    data: TileData,
    parameters: Parameters,
    order: np.ndarray,
    smooth: tuple[SmoothUnknown, ...],
    floor: float,
) -> tuple[TileCalibration, np.ndarray]:
    """Return the sums over the frames in `order`, and the light (y, x) that they cast. See `DetectorNoise.floor`."""
    tile = data.tile
    placement = data.frames.placement.moved(parameters.per_frame.position_offset)
    light = tile.stamped(probes.brightness(parameters.probe), placement.corner[order])
    curvatures = [unknown.curvature(light, parameters.tile) for unknown in smooth]

    few = np.linspace(0, len(placement.corner) - 1, MODELLED_FRAMES).astype(int)
    intensity = model.frames(parameters, data.frames.placement, few)
    weights = parameters.per_frame.variation_weight
    has_offsets = parameters.per_frame.position_offset is not None
    sums = TileCalibration(
        frames=len(order),
        light=float(light.sum()),
        transmitted=float(np.vdot(light, np.abs(projected(parameters.object)) ** 2)),
        displacement=float(displacement_curvature(light, parameters.object).sum()) if has_offsets else 0.0,
        slope_power=len(order) * squared_slope(parameters.object),
        area=float(light.sum()) ** 2 / (float(np.vdot(light, light)) + 1e-30),
        peaks=[float(light.max())],
        curvatures=Blocks(
            tuple(one.field.restricted([image], tile.origin) for one, image in zip(smooth, curvatures, strict=True))
        ),
        squared_weights=0.0 if weights is None else float((np.abs(weights) ** 2).mean(1).sum()),
        intensity=len(order) * intensity.mean(0),
        contrast=len(order) * float(np.sqrt(intensity).var(0, ddof=1).sum()),
        informative=len(order) * float((intensity / (intensity + floor)).mean(0).sum()),
    )
    return sums, light


def calibrate(
    total: TileCalibration,
    smooth: tuple[SmoothUnknown, ...],
    model: ForwardModel,
    shared: SharedParameters,
    fitting: Fitting,
    constraints: Constraints,
    floor: float,
    flat_object: bool,
) -> Calibration:
    """Return the calibration, given the sums over all tiles."""
    scaled = [
        replace(unknown, field=unknown.field.with_curvature(block))
        for unknown, block in zip(smooth, total.curvatures.parts, strict=True)
    ]
    transmitted = total.transmitted
    transmission = transmitted / total.light
    exposure = total.frames * transmission  # the curvature along a pixel of the probe
    contrast = FLAT_CONTRAST if flat_object else max(total.contrast / transmitted, LEAST_CONTRAST)
    found: list[unknowns.SharedUnknown] = []
    if not constraints.fixed_probe:
        # A mode changes a pixel's amplitude only as far as it has a share in that pixel's light.
        power = (np.abs(shared.probe) ** 2).sum((1, 2), keepdims=True)
        mode_share = np.maximum(power / power.sum(), LEAST_MODE_SHARE)
        found.append(unknowns.ProbePixels((exposure * mode_share / PROBE_STEP) ** -0.5, constraints))
    if not constraints.fixed_probe and constraints.support is None:  # aberrations would take the probe off its support
        pupil = probes.brightness(model.geometry.propagate(shared.probe))
        typical = np.vdot(pupil, pupil) / pupil.sum()
        curvature = exposure * contrast * (pupil + DIM_PUPIL * typical) / ABERRATION_STEP
        found.append(unknowns.ProbeAberrations(curvature**-0.5))
        if len(shared.probe) > 1:
            is_lit = pupil / (pupil + DIM_PUPIL * typical)
            curvature = exposure * contrast * mode_share / MIXTURE_STEP
            found.append(unknowns.ModeMixture(np.sqrt(is_lit / curvature)))
    if fitting.background and shared.background is not None:
        share = (shared.background + floor) / (total.intensity / total.frames + floor)
        found.append(unknowns.Background((2 * total.frames * np.maximum(share, LEAST_BACKGROUND_SHARE)) ** -0.5))
    weight_curvature = None
    if fitting.variation and shared.probe_variation is not None:
        weight = max((total.squared_weights / total.frames) ** 0.5 or FIRST_WEIGHT, LEAST_WEIGHT)
        found.append(unknowns.ProbeVariation(exposure**-0.5 / weight, constraints))
        weight_curvature = transmission * (np.abs(shared.probe_variation) ** 2).sum((1, 2))

    frame_power = transmitted / total.frames
    prior = constraints.smoothness
    of_prior = (prior.weight + prior.amplitude_weight) * total.light / total.frames if prior else 0.0
    return Calibration(
        shared_unknowns=tuple(found),
        smooth_unknowns=tuple(scaled),
        dim_light=DIM_OBJECT * max(total.peaks) + of_prior,
        frame_power=frame_power,
        position_curvature=total.displacement / total.frames,
        weight_curvature=weight_curvature,
        object_unknowns=2 * total.area,
        signal=contrast * transmitted,
        informative=total.informative,
        slope_power=total.slope_power / total.frames,
        tile_frames=total.frames / len(total.peaks),
    )


def tile_unknowns(
    calibration: Calibration, tile: Tile, light: np.ndarray, slices: int, fitting: Fitting, constraints: Constraints
) -> tuple[unknowns.TileUnknown, ...]:
    """Return a tile's unknowns, the object first, given the `light` (y, x) of all tiles on its patch."""
    # All slices move at once, and each of them could mend the whole error.
    scale = 1 / np.sqrt(slices * (light + np.float32(calibration.dim_light)))
    is_pure_phase = constraints.amplitude_bounds == PURE_PHASE
    found: list[unknowns.TileUnknown] = [unknowns.ObjectPhase(scale) if is_pure_phase else unknowns.ObjectPixels(scale)]
    if fitting.positions:
        found.append(unknowns.Positions(calibration.position_curvature**-0.5, *tile.offset_limits))
    if fitting.flux:
        found.append(unknowns.Fluxes((calibration.frame_power / 2) ** -0.5))
    if calibration.weight_curvature is not None:
        found.append(unknowns.VariationWeights(calibration.weight_curvature**-0.5))
    return tuple(found)
