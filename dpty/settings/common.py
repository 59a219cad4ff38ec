"""Options that several kinds of problem take."""

from __future__ import annotations

from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from dpty.settings.base import Count, Options, option, quantity


class Solving(Options):
    """Solver"""

    method: str | None = option("The algorithm. Default: rpie for scans, multistart for traces.", "NAME")
    epochs: Count | None = option("Run exactly this many. Default: until converged.", "N")
    seed: Annotated[int, Field(ge=0)] = option("Of all random choices.", "N", 0)
    tiles: Count | None = option("Partitions of the data. Default: from its size alone.", "N")


class Splitting(Options):
    """Douglas-Rachford methods"""

    rho: Annotated[float, Field(ge=0)] | Literal["auto"] | None = option(
        "Of drs and poisson-drs: a number, or auto for the optimum from the spectral gap. Default: 1.", "X"
    )
    beta: Annotated[float, Field(gt=0)] | None = option("Of raar (default: 0.9), or the scale of mirror descent.", "X")


class Flow(Options):
    """Gradient methods"""

    step: Annotated[float, Field(gt=0)] | None = option("Step size, as a multiple of the safe default.", "X")
    decay: Annotated[float, Field(gt=0, lt=0.5)] | None = option("Divide step t by (1 + t)^(1/2 + X).", "X")
    smoothing: Annotated[float, Field(ge=0)] | None = option("Of the amplitude loss, in the unit of intensity.", "X")
    draws: Count | None = option("Blocks drawn for each step of saf.", "K")
    probabilities: Any = option("Of the blocks of saf: uniform, norm (the default), or one number for each.", "P")


class Placement(Options):
    """Where it runs"""

    threads: Count | None = option("Threads in this process, or in each worker. Default: all cores.", "N")
    workers: Count | None = option("Start a local Dask cluster with this many processes.", "N")
    scheduler: str | None = option("Use the Dask cluster at this address.", "ADDRESS")
    device: Literal["cpu", "gpu"] | None = option("cpu or gpu. Default: cpu.", "NAME")
    memory_limit: Annotated[float, Field(gt=0), quantity("size")] | None = option(
        "For each process, such as 8GB. What does not fit is streamed.", "SIZE"
    )

    @model_validator(mode="after")
    def _one_place(self) -> Self:
        if self.scheduler and (self.workers or self.threads):
            raise ValueError("--scheduler uses a cluster as it is: leave out --workers and --threads")
        return self


class Output(Options):
    """Output"""

    overwrite: bool = option("Replace an existing output.", default=False)


class Resuming(Options):
    """Checkpoints"""

    resume: bool = option(
        "Continue from the output's checkpoint, or run a finished result on to --epochs.", default=False
    )
    checkpoint_every: Annotated[float, Field(ge=0), quantity("time")] = option(
        "Seconds, or a time such as 10min.", "TIME", 60
    )
