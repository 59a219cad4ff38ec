"""Quantities as people type them: 3.65mm, 8.8keV, 1GB. A bare number is SI."""

from __future__ import annotations

import math
import re

ELECTRON_VOLT = 1.602176634e-19  # J
PLANCK_TIMES_C = 1.986445857e-25  # J m
SPEED_OF_LIGHT = 299792458.0  # m/s
ELECTRON_REST_ENERGY = 8.1871057769e-14  # J

_PREFIXES = {"f": 1e-15, "p": 1e-12, "n": 1e-9, "u": 1e-6, "m": 1e-3, "": 1.0, "k": 1e3, "M": 1e6, "G": 1e9, "T": 1e12}


def _prefixed(unit: str, size: float = 1.0) -> dict[str, float]:
    return {prefix + unit: factor * size for prefix, factor in _PREFIXES.items()}


UNITS: dict[str, dict[str, float]] = {
    "length": {**_prefixed("m"), "cm": 1e-2, "A": 1e-10, "angstrom": 1e-10, "micron": 1e-6, "metre": 1.0, "meter": 1.0},
    "energy": {"J": 1.0, **_prefixed("eV", ELECTRON_VOLT)},
    "time": {**_prefixed("s"), "as": 1e-18, "min": 60.0, "h": 3600.0},
    "frequency": {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9, "THz": 1e12, "PHz": 1e15},
    "angle": {**_prefixed("rad"), "deg": math.pi / 180, "\u00b0": math.pi / 180},
    "voltage": _prefixed("V"),
    "size": {"B": 1.0, **{f"{p}{i}B": b**n for n, p in enumerate("KMGT", 1) for i, b in (("", 1e3), ("i", 1024.0))}},
}
_EXAMPLES = {
    "length": "3.65mm",
    "energy": "8.8keV",
    "time": "10fs",
    "frequency": "375THz",
    "angle": "20mrad",
    "voltage": "300kV",
    "size": "1GB",
}
_SPELLINGS = str.maketrans({"\u00b5": "u", "\u03bc": "u", "\u00c5": "A", "\u212b": "A", "\u2212": "-"})
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*(\S*)\s*")


def unit_size(unit: str, dimension: str) -> float:
    """One `unit` in SI."""
    sizes, unit = UNITS[dimension], unit.strip().translate(_SPELLINGS)
    # Case tells milli from mega, so another case is taken only where it cannot mislead.
    alike = {
        size for name, size in sizes.items() if unit.lower() in (name.lower(), name.lower() + "s" * (len(name) > 4))
    }
    if unit in sizes or len(alike) == 1:
        return sizes.get(unit) or alike.pop()
    raise ValueError(f"{unit!r} is not a unit of {dimension}; write it like {_EXAMPLES[dimension]}")


def parse_quantity(value: object, dimension: str) -> float:
    """A number, or text with an optional unit, in SI."""
    match = _QUANTITY.fullmatch(str(value).translate(_SPELLINGS))
    if match is None or not math.isfinite(float(match[1])):
        raise ValueError(f"{value!r} is not a quantity of {dimension}; write it like {_EXAMPLES[dimension]}")
    return float(match[1]) * (unit_size(match[2], dimension) if match[2] else 1.0)


def electron_wavelength(voltage: float) -> float:
    """In metres, with relativity."""
    energy = voltage * ELECTRON_VOLT
    return PLANCK_TIMES_C / math.sqrt(energy * (energy + 2 * ELECTRON_REST_ENERGY))


def with_prefix(value: float, unit: str) -> str:
    """For people to read: 3.65 mm."""
    if unit == "pixel":
        return f"{value:.4g} px"
    prefix = next(
        (name for name, size in reversed(_PREFIXES.items()) if abs(value) >= size * 0.9995), "f" if value else ""
    )
    return f"{value / _PREFIXES[prefix]:.4g} {prefix.replace('u', chr(0xB5))}{unit}"
