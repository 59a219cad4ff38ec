"""Estimates the scan's orientation and the probe's curvature straight from far-field frames.

Patches of the scan are read, from its middle outwards, until the answer stands clear of the noise. The shadows and the
curl each propose hypotheses, and the interference in the bright field chooses among them.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from dpty.ptycho.initialise.from_data.curl import Curl, least_curl
from dpty.ptycho.initialise.from_data.pupil import BrightField, find_bright_field
from dpty.ptycho.initialise.from_data.ranking import (
    AS_STATED,
    SURE_SHADOWS,
    Hypothesis,
    ranked_hypotheses,
    shadows_are_clear,
)
from dpty.ptycho.initialise.from_data.shadows import Fringes, Shadows

# A patch is as wide as the probe's window, so that it holds the frames that overlap, unless those are fewer than this.
MIN_PATCH_FRAMES = 64
# These bound the time and the memory, however large the scan is.
MAX_PATCH_FRAMES = 1024
MAX_PATCHES = 16
MAX_FRAMES = 4096
BLOCK_PIXELS = 2**22  # read at once
MIN_FRAMES = 6  # fewer say nothing about four unknowns
MIN_ASPECT = 0.08  # of a patch; a narrower one is a line, which shows only half of the geometry
# Without clear shadows, reading stops once the curl is this significant and its angle is this precise.
SURE_CURL = 10.0
SURE_ANGLE = np.radians(0.2)


class GeometryEstimate(NamedTuple):
    """What the frames say about the geometry. Each hypothesis's twin fits them equally well."""

    hypotheses: list[Hypothesis]  # at least one, the most likely first
    clear_shadows: bool  # if not, the curvature is a guess: the beam is focused, or does not come from a lens
    shadows: Shadows | None
    curls: list[Curl]
    frames: int  # how many were read

    @property
    def is_sure(self) -> bool:
        """Whether the shadows are so strong that only a defocused lens casts them, and no pinhole or diffuser."""
        return self.clear_shadows and self.shadows is not None and self.shadows.significance >= SURE_SHADOWS


def estimate_geometry(
    read: Callable[[np.ndarray], np.ndarray],
    position: np.ndarray,
    mean_frame: np.ndarray,
    mask: np.ndarray,
    pixel: np.ndarray | tuple[float, float] = (1.0, 1.0),
    keep_orientation: bool = False,
) -> GeometryEstimate:
    """Return the orientations and curvatures that a far-field scan's frames support.

    Parameters
    ----------
    read
        Returns the centred intensities (frame, ky, kx) of the frames with the given rising indices. Negative values
        and NaN count as 0.
    position
        The stated positions (frame, 2) in object pixels.
    mean_frame
        The centred mean intensity (ky, kx).
    mask
        True where a pixel is usable (ky, kx).
    pixel
        The height and width of an object pixel. Only their ratio matters.
    keep_orientation
        Take the positions as they are, and find only the curvature.

    Returns
    -------
    GeometryEstimate
    """
    pixel = np.asarray(pixel, float) / np.sqrt(np.prod(pixel))
    place = np.asfortranarray(position) * pixel
    nothing = GeometryEstimate([AS_STATED], False, None, [], 0)
    if len(place) < MIN_FRAMES or not (mean_frame[mask] > 0).any():
        return nothing
    width, patches = _patches(place, window=float(np.sqrt(mean_frame.size)))
    if not patches:
        return nothing

    field = find_bright_field(mean_frame, mask)
    pixel_frequency = 1 / (mean_frame.shape * pixel)
    fringes = Fringes(field, pixel_frequency, width)
    used, centres = np.zeros(0, int), np.zeros((0, 2))
    for batch in _doubling(patches):
        for patch in batch:
            light, centre = _reduced(read, patch, field)
            fringes.add(light, place[patch])
            used = np.concatenate([used, patch])
            centres = np.concatenate([centres, centre * pixel_frequency])
        shadows = fringes.shadows()
        curls = least_curl(place[used], centres)
        clear = shadows_are_clear(shadows, fringes)
        if clear and shadows.significance >= SURE_SHADOWS:
            break
        if not clear and curls and curls[0].significance >= SURE_CURL and curls[0].angle_error <= SURE_ANGLE:
            break

    hypotheses = ranked_hypotheses(fringes, shadows, curls, keep_orientation)
    in_pixels = [one._replace(curvature=one.curvature / np.outer(pixel, pixel)) for one in hypotheses]
    return GeometryEstimate(in_pixels, clear, shadows, curls, len(used))


def _patches(place: np.ndarray, window: float) -> tuple[float, list[np.ndarray]]:
    """Return the width of a patch, and the indices of the frames in each patch, from the scan's middle outwards."""
    low, high = np.quantile(place, [0.01, 0.99], axis=0)
    middle = place[np.abs(place - (low + high) / 2).max(1).argmin()]
    distance = np.abs(place - middle).max(1)
    enough = min(MIN_PATCH_FRAMES, len(place) - 1)
    width = max(window, 2 * np.partition(distance, enough)[enough])
    counts = np.maximum(np.round((high - low) / width), 1)
    sides = np.maximum((high - low) / counts, 1e-6)
    cell = np.clip(np.floor((place - low) / sides), 0, counts - 1)
    label = (cell @ [counts[1], 1]).astype(int)
    labels = np.flatnonzero(np.bincount(label))
    cells = np.column_stack(np.divmod(labels, counts[1]))
    nearest = labels[np.argsort(np.hypot(*(cells - (counts - 1) / 2).T), kind="stable")]

    # A patch with too many frames is dealt out at random, since every part must still span its whole width.
    rng = np.random.default_rng(0)
    patches: list[np.ndarray] = []
    for one in nearest[:MAX_PATCHES]:
        members = rng.permutation(np.flatnonzero(label == one))
        if not _spans_an_area(place[members]):
            continue
        parts = np.array_split(members, -(-len(members) // MAX_PATCH_FRAMES))
        patches += [np.sort(part) for part in parts[:MAX_PATCHES]]
    before = np.cumsum([0, *map(len, patches)])
    kept = min(MAX_PATCHES, int(np.searchsorted(before, MAX_FRAMES)))
    return float(np.clip(sides.max(), window / 2, 1.5 * width)), patches[:kept]


def _spans_an_area(place: np.ndarray) -> bool:
    """Return whether there are enough positions (frame, 2), and they do not lie on one line."""
    if len(place) < MIN_FRAMES:
        return False
    along, across = np.linalg.svd(place - place.mean(0), compute_uv=False)
    return bool(across > MIN_ASPECT * along)


def _doubling(patches: list[np.ndarray]) -> Iterator[list[np.ndarray]]:
    """Yield the patches in batches, each of which doubles the number taken."""
    taken = 0
    while taken < len(patches):
        yield patches[taken : max(2 * taken, 1)]
        taken = max(2 * taken, 1)


def _reduced(
    read: Callable[[np.ndarray], np.ndarray], indices: np.ndarray, field: BrightField
) -> tuple[np.ndarray, np.ndarray]:
    """Return the frames' binned bright fields (frame, y, x), and their centres of mass (frame, 2) in pixels."""
    block = max(1, BLOCK_PIXELS // field.mask.size)
    lights, centres = [], []
    for first in range(0, len(indices), block):
        frames = np.asarray(read(indices[first : first + block]))
        lights.append(field.binned(frames))
        centres.append(field.centres_of_mass(frames))
    return np.concatenate(lights), np.concatenate(centres)
