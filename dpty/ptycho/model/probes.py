"""Making and measuring probes (mode, y, x). The middle of a window of n pixels is pixel n // 2."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

# Of the first mode's power, for each added mode. Much weaker ones grow slowly, and stronger ones spoil a good start.
NEW_MODE_POWER = 0.02
# A circular moment below this is noise: the image fills its window, and has no width to speak of.
LEAST_MOMENT = 0.2


def brightness(probe: np.ndarray) -> np.ndarray:
    """Return the intensity (y, x), summed over the modes."""
    return (probe.real**2 + probe.imag**2).sum(0)


def centre_and_radius(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the centre of mass (2,), from the middle, and the rms radius (2,) of an image whose edges wrap around."""
    centre = np.zeros(2)
    radius = np.zeros(2)
    for axis, size in enumerate(image.shape):
        profile = image.sum(1 - axis, dtype=float)
        moment = (profile * np.exp(2j * np.pi * _from_middle(size) / size)).sum() / (profile.sum() + 1e-300)
        centre[axis] = np.angle(moment) * size / (2 * np.pi)
        # The width of the Gaussian with this moment, which faint far tails hardly change.
        radius[axis] = np.sqrt(-2 * np.log(np.clip(abs(moment), LEAST_MOMENT, 1))) * size / (2 * np.pi)
    return centre, radius


def rms_radius(probe: np.ndarray) -> float:
    """Return the beam's rms radius in pixels, as a mean over both axes."""
    return centre_and_radius(brightness(probe))[1].mean()


def angular_spectrum(probe: np.ndarray) -> np.ndarray:
    """Return the intensity (ky, kx) of the probe's Fourier transform, with zero frequency in the middle."""
    return fft.fftshift(brightness(fft.fft2(probe, norm="ortho")))


def divergence(probe: np.ndarray) -> float:
    """Return the covariance of place and phase slope under the beam, in radians. It is positive behind a focus."""
    intensity = brightness(probe)
    centre = centre_and_radius(intensity)[0]
    total = 0.0
    for axis, size in enumerate(probe.shape[1:]):
        wavenumber = np.expand_dims(2 * np.pi * fft.fftfreq(size), 1 - axis)
        place = np.expand_dims(_from_middle(size), 1 - axis)
        current = (probe.conj() * fft.ifft2(fft.fft2(probe) * wavenumber)).real.sum(0)
        current -= intensity * current.sum() / intensity.sum()
        from_centre = (place - centre[axis] + size / 2) % size - size / 2
        total += (current * from_centre).sum() / intensity.sum() / 2
    return float(total)


def filled(image: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Return the image with each pixel that is false in `mask` taken from the nearest one that is true."""
    if mask.all():
        return image
    nearest = ndimage.distance_transform_edt(~mask, return_distances=False, return_indices=True)
    return image[tuple(nearest)]


def filling_curvature(mean_frame: np.ndarray, pixel: np.ndarray) -> float:
    """Return the curvature (see `defocused`) at which the beam, by ray optics, is as wide as the window."""
    window = np.multiply(mean_frame.shape, pixel)
    aperture = (centre_and_radius(mean_frame)[1] / window).mean()
    half_a_detector_pixel = 0.5 / window.min()
    return float(window.min() / (4 * max(aperture, half_a_detector_pixel)))  # a disc is four rms radii wide


def defocused(mean_frame: np.ndarray, pixel: np.ndarray, curvature: float) -> np.ndarray:
    """Return the probe whose Fourier transform has the intensity `mean_frame` and the phase pi curvature k^2.

    The curvature is the wavelength times the distance from the sample on to the focus, in the unit of `pixel` squared.
    """
    rows, columns = mean_frame.shape
    centre = centre_and_radius(mean_frame)[0]
    ky = (_from_middle(rows) - centre[0]) / (rows * pixel[0])
    kx = (_from_middle(columns) - centre[1]) / (columns * pixel[1])
    spectrum = np.sqrt(mean_frame) * np.exp(1j * np.pi * curvature * (ky[:, None] ** 2 + kx**2))
    return fft.fftshift(fft.ifft2(fft.ifftshift(spectrum), norm="ortho"))[None].astype(np.complex64)


def back_propagated(mean_frame: np.ndarray, transfer: np.ndarray) -> np.ndarray:
    """Return the probe that has the intensity `mean_frame` and a flat phase after free space with this response."""
    return fft.ifft2(fft.fft2(np.sqrt(mean_frame)) * transfer.conj())[None].astype(np.complex64)


def with_power(probe: np.ndarray, power: float) -> np.ndarray:
    """Return the probe scaled so that its intensity sums to `power`."""
    probe = probe / np.abs(probe).max()  # so that no unit overflows when it is squared
    return (probe * np.sqrt(power / brightness(probe).sum(dtype=float))).astype(np.complex64)


def centred(probe: np.ndarray) -> np.ndarray:
    """Return the probe moved by whole pixels to the middle of its window, along each axis on which it has drifted."""
    centre, radius = centre_and_radius(brightness(probe))
    has_centre = radius < 0.25 * np.array(probe.shape[1:])  # a beam that fills the window has none
    drifted = has_centre & (np.abs(centre) > radius / 4)
    move = np.where(drifted, -np.round(centre), 0).astype(int)
    return np.roll(probe, tuple(move), axis=(1, 2))


def phase_ramp(shape: tuple[int, ...], slope: np.ndarray) -> np.ndarray:
    """Return exp(i slope . r) on (y, x), for a `slope` (2,) in radians a pixel and r counted from the middle."""
    along_y = np.exp(1j * slope[0] * _from_middle(shape[0]))
    along_x = np.exp(1j * slope[1] * _from_middle(shape[1]))
    return np.outer(along_y, along_x).astype(np.complex64)


def embedded(field: np.ndarray, window: tuple[int, int]) -> np.ndarray:
    """Return `field` (..., y, x) amid zeros, with its middle on that of the window."""
    margins = [(0, 0)] * (field.ndim - 2)
    for outer, inner in zip(window, field.shape[-2:], strict=True):
        before = outer // 2 - inner // 2
        margins.append((before, outer - inner - before))
    return np.pad(field, margins)


def orthogonal(probe: np.ndarray) -> np.ndarray:
    """Return the same partially coherent beam as orthogonal modes, the strongest first."""
    if len(probe) == 1 or not np.isfinite(probe).all():
        return probe
    flat = probe.reshape(len(probe), -1).astype(np.complex128)
    vectors = np.linalg.eigh(flat @ flat.conj().T)[1][:, ::-1]
    vectors = vectors * np.exp(-1j * np.angle(np.diag(vectors)))  # keeps each mode's phase
    return (vectors.conj().T @ flat).reshape(probe.shape).astype(np.complex64)


def with_modes(probe: np.ndarray, modes: int, share: float = NEW_MODE_POWER) -> np.ndarray:
    """Return the strongest `modes` modes.

    Any that are lacking start as the first one times a low-order polynomial, each with a `share` of its power.
    """
    probe = orthogonal(probe)[:modes]
    lacking = modulated(probe, modes - 1)[len(probe) - 1 :]
    power = share * brightness(probe[:1]).sum(dtype=float)
    return orthogonal(np.concatenate([probe, *(with_power(one, power) for one in lacking)]))


def modulated(probe: np.ndarray, count: int) -> list[np.ndarray]:
    """Return the first mode (1, y, x) times each of `count` polynomials: x, y, x^2, xy, y^2, and so on."""
    centre, radius = centre_and_radius(brightness(probe))
    # The tanh keeps the polynomials from raising the beam's faint tails.
    y = np.tanh((_from_middle(probe.shape[1]) - centre[0]) / max(radius[0], 1) / 2)[:, None]
    x = np.tanh((_from_middle(probe.shape[2]) - centre[1]) / max(radius[1], 1) / 2)
    orders = [(order_y, degree - order_y) for degree in range(1, count + 1) for order_y in range(degree + 1)]
    return [probe[:1] * y**order_y * x**order_x for order_y, order_x in orders[:count]]


def first_variation(probe: np.ndarray, count: int) -> np.ndarray:
    """Return `count` components (component, y, x) by which a beam is likely to vary, each with the first mode's power.

    The first two tilt the beam, the third moves its focus, and the next two make it astigmatic.
    """
    shapes = modulated(probe, max(count, 5))
    x_squared, y_squared = shapes[2], shapes[4]
    shapes[2] = x_squared + y_squared
    shapes[4] = x_squared - y_squared
    first = probe[:1]
    power = brightness(first).sum(dtype=float)
    # What is the mode itself belongs to the flux.
    return np.concatenate([with_power(one - first * np.vdot(first, one) / power, power) for one in shapes[:count]])


def _from_middle(size: int) -> np.ndarray:
    return np.arange(size) - size // 2
