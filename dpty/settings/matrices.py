"""Options for matrix problems."""

from __future__ import annotations

from typing import Annotated, Any

from pydantic import Field

from dpty.settings.base import Count, Options, option


class MatrixSolving(Options):
    """Matrix solver"""

    sparsity: Count | None = option("Nonzero entries at most, for swf. Default: the root of the unknowns.", "K")
    real_signal: bool | None = option("The signal is real. Default: if the matrix is.")
    start: Any = option("spectral (the default), random, an array file or an earlier result.", "START")
    restarts: Annotated[int, Field(ge=0)] | None = option("Further starts if the data are not fitted. Default: 5.", "N")
    fit_tolerance: Annotated[float, Field(gt=0, lt=1)] | None = option(
        "The largest residual that counts as fitted. Default: 0.05.", "X"
    )
    blocks: Count | None = option("Blocks of rows that saf draws from. Default: 16.", "N")
