"""An independent FROG model: a pulse in closed form, and its trace as a plain sum. Times are in fs."""

import numpy as np

C = 299.792458  # nm/fs
CARRIER = C / 800  # PHz
SIGNALS = {
    "shg": (2, lambda a, b: a * b),
    "pg": (1, lambda a, b: a * abs(b) ** 2),
    "sd": (1, lambda a, b: a**2 * b.conj()),
    "thg": (3, lambda a, b: a**2 * b),
    "xfrog": (2, lambda a, b: a * b),
    "xfrog-pg": (1, lambda a, b: a * abs(b) ** 2),
}
TIME = np.arange(-400, 400, 1.0)


def pulse(t):
    """Its frequency rises with time, and a weaker pulse follows it."""
    return np.exp(-((t / 35) ** 2) + 1j * (t / 40) ** 2) + 0.4 * np.exp(-(((t - 60) / 25) ** 2) + 2j)


def gate(t):
    return np.exp(-((t / 30) ** 2) - 0.5j * (t / 30) ** 2)


def trace(delay, frequency, geometry="shg", field=pulse):
    """(delay, frequency), peak 1, with the frequency in PHz."""
    harmonic, signal = SIGNALS[geometry]
    other = gate if geometry.startswith("xfrog") else field
    kernel = np.exp(-2j * np.pi * np.outer(TIME, frequency - harmonic * CARRIER))
    values = abs(signal(field(TIME), other(TIME - delay[:, None])) @ kernel) ** 2
    return values / values.max()


def spectrometer(delay, wavelength, geometry="shg"):
    """Counts for each nm, with a peak of about 1."""
    return trace(delay, C / wavelength, geometry) * (wavelength.mean() / wavelength) ** 2


def fwhm(field=pulse):
    fine = np.arange(-400, 400, 0.01)
    return np.ptp(fine[abs(field(fine)) ** 2 >= abs(field(fine)).max() ** 2 / 2])


def error(result, either_direction=False, field=pulse):
    """sqrt(1 - |overlap|^2) with the true pulse, at the best shift."""
    time, carrier = result.time.values * 1e15, float(result.frequency[result.sizes["frequency"] // 2]) * 1e-15
    found = result.field.values * np.exp(2j * np.pi * (carrier - CARRIER) * time)
    shifted = np.arange(-150, 150, 0.05)[:, None] + time
    twins = np.concatenate([field(shifted), field(-shifted).conj()] if either_direction else [field(shifted)])
    overlap = abs(twins.conj() @ found) / np.linalg.norm(twins, axis=1) / np.linalg.norm(found)
    return np.sqrt(max(0, 1 - overlap.max() ** 2))
