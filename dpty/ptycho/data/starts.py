"""From the options --probe and --object, each an array, a file or an earlier result, to the start of a run."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import TypeGuard

import numpy as np
import xarray as xr

from dpty.errors import InputError
from dpty.io.files.containers import array_from
from dpty.io.locations import is_store, resolved
from dpty.io.zarr_io import read_store
from dpty.kinds import SCAN_RESULT
from dpty.maths.projections import Array
from dpty.ptycho.data import scans
from dpty.ptycho.data.earlier import ONLY_PROBE, Conversion, EarlierWork, orientation_of
from dpty.ptycho.data.resampling import resliced
from dpty.ptycho.initialise.given import Start
from dpty.ptycho.initialise.interface import Choice
from dpty.ptycho.model import probes
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.interaction import Thin
from dpty.ptycho.model.prior import Smoothness
from dpty.settings import Settings


def given_start(scan: xr.Dataset, model: ForwardModel, settings: Settings) -> Start:
    """Return what the user has given to start from, on the pixels and slices of the scan and its model."""
    probe = _opened(settings.probe)
    obj = _opened(settings.object)
    if obj is None and probe is None:
        return Start()
    if obj is None:
        # A probe that is refined goes through the warm-up, whose sample is thin, before it is moved to the first slice.
        is_known = settings.refine_probe is False
        return Start(_probe(probe, scan, model if is_known else replace(model, interaction=Thin()), settings.modes))
    if _is_result(obj):
        _check_orientation(obj, settings)
        start = start_from_result(obj, scan, model, settings)
        if probe is None:
            return start
        # The variation belongs to the result's own probe.
        other = _probe(probe, scan, model, settings.modes)
        return start._replace(probe=other, probe_variation=None, variation_weight=None)
    if probe is None:
        raise InputError("A starting --object needs the --probe that goes with it. Give both, or an earlier result.")
    return Start(_probe(probe, scan, model, settings.modes), _object(obj, model.interaction.slices))


def start_from_result(result: xr.Dataset, scan: xr.Dataset, model: ForwardModel, settings: Settings) -> Start:
    """Return a start with all the parameters of a result of the same scan."""
    work = Conversion(result, scan, model).everything(settings.modes)
    variation, weight = _variation(work, settings.probe_variation)
    prior = result.attrs.get("smoothness")  # its weights hold only for the same pixels
    return Start(
        probe=work.probe,
        object=work.object,
        corner=work.corner,
        flux=work.flux,
        background=work.background,
        probe_variation=variation,
        variation_weight=weight,
        orientation=orientation_of(result),
        choices=tuple(Choice(one["term"], one["used"], one["reason"]) for one in result.attrs.get("choices", [])),
        smoothness=Smoothness(**prior) if prior and work.object.shape == result.object.shape else None,
        refined="stated_position" in result,
    )


def _variation(work: EarlierWork, asked: int | None) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Return the components of the probe's variation and their weights, as many as were `asked` for."""
    variation, weight = work.probe_variation, work.variation_weight
    if variation is None or weight is None or asked == 0:
        return None, None
    if asked is None or asked == len(variation):
        return variation, weight
    if asked > len(variation):
        new = probes.first_variation(work.probe, asked)[len(variation) :]
        return np.concatenate([variation, new]), np.pad(weight, [(0, 0), (0, len(new))])
    # The leading singular vectors of all frames' variations keep the most of them.
    orthonormal, triangle = np.linalg.qr(variation.reshape(len(variation), -1).T)
    of_frames, values, of_pixels = np.linalg.svd(weight @ triangle.T, full_matrices=False)
    norm = np.linalg.norm(work.probe[0])  # which components have by convention
    kept = (of_pixels[:asked] @ orthonormal.T).reshape(asked, *variation.shape[1:]) * norm
    return kept.astype(np.complex64), (of_frames[:, :asked] * values[:asked] / norm).astype(np.complex64)


def _check_orientation(result: xr.Dataset, settings: Settings) -> None:
    before = orientation_of(result)
    other_flips = settings.orientation is not None and settings.orientation != before.code
    other_angle = settings.turn is not None and not np.isclose(settings.turn, before.angle)
    if other_flips or other_angle:
        raise InputError(
            f"The result given as --object was made with --orientation {before.code} and --turn "
            f"{np.degrees(before.angle):.4g}deg, and its object does not fit other positions. {ONLY_PROBE}"
        )


def _probe(given: object, scan: xr.Dataset, model: ForwardModel, modes: int | None) -> np.ndarray:
    if _is_result(given):
        return Conversion(given, scan, model).probe(modes)
    return scans.tidy_probe(_array(given, "probe"))


def _object(given: object, slices: int) -> Array:
    values = scans.numeric_array(_array(given, "object"), "starting object", "buifc")
    if values.ndim not in (2, 3):
        raise InputError(f"The starting object has shape {values.shape}. It must be (y, x) or (slice, y, x).")
    return resliced(values.astype(np.complex64, copy=False), slices)


def _opened(given: object) -> object:
    """Return the dataset if `given` names a store, and otherwise `given` itself."""
    if isinstance(given, str | os.PathLike) and is_store(resolved(given)):
        return read_store(resolved(given))
    return given


def _is_result(given: object) -> TypeGuard[xr.Dataset]:
    return isinstance(given, xr.Dataset) and given.attrs.get("kind") == SCAN_RESULT


def _array(given: object, name: str) -> np.ndarray:
    if not isinstance(given, xr.Dataset):
        return np.asarray(array_from(given, (name,), name))
    if name not in given:
        raise InputError(f"The dataset given as the {name} holds none. Give a scan result, or an array.")
    return given[name].values
