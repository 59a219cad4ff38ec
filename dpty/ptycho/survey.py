"""What a sample of the frames tells before any solver runs."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from dpty.errors import InputError, warn
from dpty.ptycho import probes
from dpty.ptycho.data import Detector, Scan, recorded

SAMPLE_BYTES = 2**25
DEAD, WILD = 0.002, 10  # times the frames' median power, and times their ninth decile
AMPLE_DOSE = 3  # counts in a lit pixel. With fewer, full steps would follow the noise


class Survey(NamedTuple):
    detector: Detector
    mean_frame: np.ndarray  # (ky, kx) in the detector's unit, with unusable pixels filled in
    focus: np.ndarray  # (2,) a position near the middle where the sample has structure


def survey(scan: Scan, keep_frames: bool = False) -> Survey:
    count, pixels = len(scan.position), scan.mask.size
    size = min(count, int(np.clip(SAMPLE_BYTES // (4 * pixels), 16, 128)))
    chosen = np.sort(np.random.default_rng(0).choice(count, size, replace=False))
    raw = scan.frames(chosen)()
    known = recorded(raw)
    values: np.ndarray = np.where(known, raw if scan.dark is None else raw - scan.dark, 0).astype(
        np.float64 if raw.dtype == np.float64 else np.float32
    )
    power = (np.maximum(values, 0) * scan.mask).sum((1, 2), dtype=float)
    least, most = (0.0, np.inf) if keep_frames or not power.any() else _plausible(power)
    sound = (power >= least) & (power <= most)
    chosen, known, values = chosen[sound], known[sound], values[sound]
    photon = float(np.min(values, where=(values > 0) & scan.mask, initial=values.max()))  # if the detector counts
    mask = scan.mask & known.any(0) & _working(values / photon if photon > 1 else values, scan.mask & known.any(0))
    np.maximum(values, 0, out=values)
    mean = values.sum(0, dtype=float) / np.maximum(known.sum(0), 1)
    if not mask.any():
        raise InputError("Every detector pixel is masked or not a number. Check the mask: true must mean usable.")
    if not mean[mask].any():
        raise InputError(
            f"The frames are empty: none of the {size} sampled holds a count in a usable pixel. "
            "Check that the shutter was open, and that this is the right dataset and mask."
        )
    mean = probes.filled(mean, mask)
    unit = float(mean.mean())
    contrast = (((np.sqrt(values / unit) - np.sqrt(mean / unit).astype(np.float32)) * (mask & known)) ** 2).sum((1, 2))
    lit = values.any((1, 2))
    focus = _lively_place(scan.position[chosen], contrast * lit, np.median(scan.position, axis=0))
    dose = (mean / unit) ** 2 * unit  # its mean is the count in a typical lit pixel
    boldness = float(np.clip(dose.mean() / (AMPLE_DOSE * photon), 0.2, 1))
    detector = Detector(scan.optics, mask, unit, scan.dark, plausible=(least / unit, most / unit), boldness=boldness)
    return Survey(detector, mean / unit, focus)


def _plausible(power: np.ndarray) -> tuple[float, float]:
    """The least and the most counts of a sound frame, from those (frame,) of a sample."""
    median, high = np.quantile(power[power > 0], [0.5, 0.9])
    # Frames fade by degrees into an opaque part of the sample, and at once when the beam is lost.
    fading = np.count_nonzero((power >= DEAD * median) & (power < 0.1 * median)) >= 3
    return 0.0 if fading else DEAD * float(median), WILD * float(high)


def _working(values: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """False for pixels that the file's mask should have named, judged from counts (frame, ky, kx)."""
    total = probes.filled(np.maximum(values, 0).sum(0, dtype=float), mask) if mask.any() else np.zeros(mask.shape)
    ring = np.ones((3, 3), bool)
    ring[1, 1] = False
    # The second brightest neighbour, so that two hot pixels do not hide each other.
    neighbour = ndimage.rank_filter(total, -2, footprint=ring, mode="mirror")
    excess = total > 8 * (neighbour + np.sqrt(neighbour)) + 2 * len(values) * (total.max() > 10 * len(values))
    steady = (values.min(0) == values.max(0)) & (total > 0) & (np.ptp(values, axis=0) > 0).any()
    steady &= ndimage.uniform_filter(steady.astype(float), 3) < 0.5
    hot = steady | (excess & ~_beam_peak(total, excess) & (values.min(0) > 0))
    dead = (values.max(0) < 0) | ((total == 0) & (ndimage.grey_closing(total, 3) > 50)) | _gaps(total)
    for name, found in (("hot", hot & mask), ("dead or gap", dead & mask)):
        if found.any():
            warn(f"Masked {found.sum()} {name} detector pixels that the mask did not name.")
    return ~(hot | dead)


def _beam_peak(total: np.ndarray, spikes: np.ndarray) -> np.ndarray:
    """The pixels at the beam's centre, where a plane wave makes a true spike."""
    centre = probes.centre_and_radius(np.where(spikes, 0, total))[0] + np.array(total.shape) // 2
    return np.hypot(*(np.indices(total.shape) - centre[:, None, None])) < 1.5


def _gaps(total: np.ndarray) -> np.ndarray:
    """Whole rows and columns of zeros between others that hold counts."""
    lines = []
    for profile in (total.sum(1), total.sum(0)):
        enclosed = np.minimum(np.maximum.accumulate(profile), np.maximum.accumulate(profile[::-1])[::-1])
        lines.append((profile == 0) & (enclosed > 100))
    return lines[0][:, None] | lines[1]


def _lively_place(position: np.ndarray, contrast: np.ndarray, middle: np.ndarray) -> np.ndarray:
    """The middle of the scan, unless the frames there hardly vary: empty space cannot separate probe from object."""
    places = np.vstack([middle, position])
    around = KDTree(position).query(places, k=list(range(1, min(7, len(position)) + 1)))[1]
    score = np.median(contrast[around], axis=1)
    good = places[score >= 0.4 * score.max()]
    return good[np.abs(good - middle).max(1).argmin()]
