"""Values for the cells of a CSV file."""

from __future__ import annotations

from numbers import Integral, Real


def cell(value: object) -> str:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front, which keeps it text."""
    if isinstance(value, Real) and not isinstance(value, Integral):
        return f"{value:.9g}"
    text = "" if value is None else str(value)
    return f"'{text}" if not isinstance(value, Real) and text.lstrip().startswith(("=", "+", "-", "@")) else text
