"""The error of a reconstructed object against the truth of a simulation."""

from __future__ import annotations

import numpy as np
import xarray as xr
from scipy import fft, ndimage
from scipy.spatial import KDTree

from dpty.errors import InputError
from dpty.maths.metrics import relative_error, spectral_peak
from dpty.ptycho.data.preprocessing.geometry import pixel_positions
from dpty.ptycho.model.fourier import frequencies
from dpty.ptycho.model.probes import phase_ramp

# The score leaves out a rim of this share of the window, or of the scan if that is smaller. Few beams reach the rim,
# so with a thinner one its errors would swamp the score. A thicker one would leave little of a small scan.
RIM_SHARE = 1 / 8
# The spacing of the scan is the distance to this many neighbours, so that discs of that radius leave no holes.
NEIGHBOURS = 4
# The scored area fades out over this many pixels. A sharp edge would spread the errors of one band into all others.
TAPER = 6
# Steps that refine the shift. Each gains about a digit, and the first starts within a pixel.
SHIFT_STEPS = 3
LEAST_ENERGY = 0.1  # of the truth's. A part of the estimate with less is empty, and could be like it only by chance
PART_MARGIN = 7  # pixels that are added to a part's width, so that its edge does not pull at the shift


def truth_and_estimate(scan: xr.Dataset, result: xr.Dataset) -> tuple[np.ndarray, xr.DataArray]:
    """Return the true object (y, x) of a simulated scan, and that of its result, with any slices multiplied."""
    if "true_object" not in scan:
        raise InputError("The scan has no true_object to compare with. Only simulated scans do.")
    if "object" not in result:
        raise InputError("The result has no object to score. Give the scan first, and then its reconstruction.")
    estimate = result.object
    if "slice" in estimate.dims:
        estimate = estimate.prod("slice", skipna=False)
    return scan.true_object.values, estimate


def true_centres(scan: xr.Dataset) -> np.ndarray:
    """Return where the probe really was (frame, 2), in the pixels of the true object."""
    if "true_position" in scan:
        scan = scan.assign(position=scan.true_position)
    return pixel_positions(scan)


def contrast_error(scan: xr.Dataset, result: xr.Dataset, band: tuple[float, float]) -> float:
    """Return the rms error of a result within a band of spatial frequencies, over the truth's own contrast there.

    `object_error` is relative to the whole transmission, so a blank image of a weak sample scores well. Here a blank
    image scores about 1 for any sample, and a perfect one 0. The same factor, phase slope and shift are fitted first.

    Parameters
    ----------
    scan, result
        A scan from `simulate_scan`, and its reconstruction.
    band
        The lowest and the highest frequency that count, in cycles per pixel. Each of INSTRUMENTS names one.
    """
    truth, estimate = truth_and_estimate(scan, result)
    inside = _scanned_area(truth.shape, true_centres(scan), scan.intensity.shape[1:])
    weight = faded(inside)
    # The noise of an unlit rim could otherwise outweigh what tells one cell of a crystal from the next.
    is_lit = result.illuminated.values if "illuminated" in result else True
    aligned = shifted(estimate.values, shift_between(estimate.values, truth, inside, is_lit), truth.shape)
    fitted = best_match(aligned, truth, weight)

    frequency = np.hypot(*frequencies(truth.shape))
    in_band = (frequency >= band[0]) & (frequency <= band[1])
    error = fft.fft2(weight * (fitted - truth))
    contrast = fft.fft2(weight * (truth - np.average(truth, weights=weight**2)))
    return float(np.linalg.norm(error[in_band]) / np.linalg.norm(contrast[in_band]))


def object_error(truth: np.ndarray, estimate: np.ndarray, centre: np.ndarray, window: tuple[int, int]) -> float:
    """Return the relative rms error of an object inside the scanned area, ignoring what the frames cannot tell.

    The error is ||truth - a exp(i k.r) estimate(r + s)|| / ||truth||, at the best complex factor a, phase slope k and
    shift s.

    Parameters
    ----------
    truth, estimate : ndarray (y, x)
        Complex objects with the same pixel size. Their shapes may differ.
    centre : ndarray (frame, 2)
        The centre of each frame's window, in the pixels of `truth`.
    window : (int, int)
        The shape of the probe.
    """
    inside = _scanned_area(truth.shape, centre, window)
    aligned = shifted(estimate, shift_between(estimate, truth, inside), truth.shape)
    return relative_error(truth * inside, aligned * inside)


def shift_between(
    estimate: np.ndarray, truth: np.ndarray, inside: np.ndarray, estimate_inside: np.ndarray | bool = True
) -> np.ndarray:
    """Return the shift (2,) in pixels that takes `estimate` to `truth`, judged where their masks are true."""
    shape = _common_shape(estimate.shape, truth.shape)
    steps = _padded(np.array([_phase_steps(estimate, axis) * estimate_inside for axis in (0, 1)]), shape)
    of_truth = fft.fft2([_phase_steps(truth, axis) * inside for axis in (0, 1)], shape)
    mask = _padded(inside, shape)

    # In a crystal, the plain correlation is highest wherever the estimate has the heaviest atoms. So first find the
    # part that is most like the truth for its own contrast, and then use that part alone.
    correlation = fft.ifft2((fft.fft2(steps) * of_truth.conj()).sum(0)).real
    energy = fft.ifft2(fft.fft2((steps**2).sum(0)) * fft.fft2(mask).conj()).real
    least_energy = LEAST_ENERGY * np.mean(np.abs(of_truth) ** 2) + 1e-30
    likeness = correlation / np.sqrt(np.maximum(energy, least_energy))
    best = np.unravel_index(likeness.argmax(), likeness.shape)
    part = ndimage.maximum_filter(np.roll(mask, best, axis=(0, 1)), PART_MARGIN, mode="wrap")

    cross_spectrum = (fft.fft2(steps * part) * of_truth.conj()).sum(0)
    # By the shift theorem, a shift of the image is a phase slope of the cross spectrum.
    return spectral_peak(fft.fftshift(cross_spectrum).astype(complex)) * shape / (2 * np.pi)


def shifted(image: np.ndarray, shift: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return an image moved by a result of `shift_between`, on a grid of this `shape`."""
    padding = [(0, size - own) for size, own in zip(_common_shape(image.shape, shape), image.shape, strict=True)]
    moved = fft.ifft2(ndimage.fourier_shift(fft.fft2(np.pad(image, padding, mode="edge")), shift))
    return moved[: shape[0], : shape[1]]


def faded(inside: np.ndarray) -> np.ndarray:
    """Return weights (y, x) that rise smoothly from 0 at the edge of a mask to 1 within it."""
    depth = ndimage.distance_transform_edt(inside)
    return np.sin(np.pi / 2 * np.minimum(depth / TAPER, 1)) ** 2


def _padded(image: np.ndarray, shape: list[int]) -> np.ndarray:
    """Return an image (..., y, x) with zeros added at its ends, up to `shape`."""
    ends = [(0, size - own) for size, own in zip(shape, image.shape[-2:], strict=True)]
    return np.pad(image, [(0, 0)] * (image.ndim - 2) + ends)


def _common_shape(one: tuple[int, ...], other: tuple[int, ...]) -> list[int]:
    return [fft.next_fast_len(size) for size in np.maximum(one, other)]


def best_match(estimate: np.ndarray, truth: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return a roughly aligned `estimate` with the factor, phase slope and shift that bring it closest to `truth`."""
    ky, kx = frequencies(truth.shape)
    for step in range(SHIFT_STEPS + 1):
        estimate = estimate * phase_ramp(truth.shape, spectral_peak(weight**2 * truth * estimate.conj()))
        (factor,) = _weighted_fit([estimate], truth, weight)
        estimate = factor * estimate
        if step < SHIFT_STEPS:
            # To first order, a shift adds a multiple of the gradient.
            spectrum = fft.fft2(estimate)
            gradient = [fft.ifft2(-2j * np.pi * k * spectrum) for k in (ky, kx)]
            shift = _weighted_fit([estimate, *gradient], truth, weight)[1:].real
            estimate = fft.ifft2(ndimage.fourier_shift(spectrum, np.clip(shift, -1, 1)))
    return estimate


def _weighted_fit(images: list[np.ndarray], target: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Return the complex factors with which the sum of the images is closest to `target`."""
    columns = np.column_stack([(weight * image).ravel() for image in images])
    return np.linalg.lstsq(columns, (weight * target).ravel(), rcond=1e-6)[0]


def _phase_steps(image: np.ndarray, axis: int) -> np.ndarray:
    """Return the sine of the phase step from pixel to pixel, less the mean step, so that no phase ramp changes it."""
    step = image * np.roll(image, 1, axis).conj()
    return np.sin(np.angle(step * step.sum().conj()))


def _scanned_area(shape: tuple[int, ...], centre: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """Return a mask (y, x) of the area that the windows' centres span, without its rim."""
    # The nearest point to each centre is itself.
    distance, _ = KDTree(centre).query(centre, k=[min(NEIGHBOURS + 1, len(centre))])
    spacing = np.median(distance)

    # Grow the centres into discs that merge, then shrink their union by the same radius and by the rim.
    is_centre = np.zeros(shape, bool)
    rows, columns = np.round(centre).astype(int).T
    is_centre[rows, columns] = True
    covered = ndimage.distance_transform_edt(~is_centre) <= spacing
    depth = ndimage.distance_transform_edt(np.pad(covered, 1))[1:-1, 1:-1]
    rim = RIM_SHARE * min(*window, np.ptp(centre, axis=0).min())
    return depth > spacing + rim
