"""Whether to trust a result, judged from what it holds."""

from __future__ import annotations

from dataclasses import dataclass

import xarray as xr

GOOD, CHECK, POOR = LEVELS = "good", "check", "poor"
HEADLINES = {
    GOOD: "The result fits the data",
    CHECK: "Check this result before you use it",
    POOR: "Do not trust this result",
}


@dataclass(frozen=True)
class Verdict:
    level: str  # one of LEVELS, which are also classes of the pages' style
    reasons: tuple[str, ...]  # the gravest first
    advice: tuple[str, ...]

    @property
    def headline(self) -> str:
        return HEADLINES[self.level]


def verdict(result: xr.Dataset) -> Verdict:
    if not result.attrs.get("fitted", True):
        return Verdict(POOR, ("The signal does not fit the measurements.",), ("Try more --restarts.",))
    if not result.attrs.get("converged"):
        return Verdict(CHECK, ("The run ended before it converged.",), ("Run more --epochs.",))
    return Verdict(GOOD, (f"The run converged, to a residual of {float(result.residual[-1]):.3g}.",), ())
