"""The fast GPU backend. It uses the fused kernels where they can be trusted, and else the array backend on CuPy.

Object and probe cross to the device once a call, and the results come back once. Both paths lay out the frames and the
states alike, and plan the memory alike, so that each call can choose between them.
"""

from __future__ import annotations

import numpy as np

from dpty import device
from dpty.maths.arrays import Array
from dpty.ptycho.backends import array_gpu
from dpty.ptycho.backends.array_gpu import gradient, losses, minibatch_size, modelled, pack, plan_pass, resident
from dpty.ptycho.backends.cuda import passes
from dpty.ptycho.backends.cuda.check import kernel_fault
from dpty.ptycho.backends.interface import (
    GRADIENT_STEP,
    Algorithm,
    BackProjection,
    DetectorStep,
    Frames,
    PIESteps,
    Swept,
)
from dpty.ptycho.backends.support import Workload, unsupported
from dpty.ptycho.model.forward import ForwardModel
from dpty.ptycho.model.parameters import Parameters

__all__ = ["back_project", "gradient", "kernel_fault", "losses", "modelled", "pack", "resident", "sweep"]

MOST_FRAMES = 64  # in a batch; the scatter's cost for each frame grows with it


def sweep(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    steps: PIESteps,
    *,
    locate: bool = False,
) -> Swept:
    if not _can_fuse(model, Algorithm.GRADIENT, parameters):
        return array_gpu.sweep(model, frames, parameters, order, steps, locate=locate)
    with device.in_use():
        batching = plan_pass(model, frames, parameters, order, min(minibatch_size(order), MOST_FRAMES))
        return passes.sweep(model, frames, parameters, order, steps, locate=locate, batching=batching)


def back_project(
    model: ForwardModel,
    frames: Frames,
    parameters: Parameters,
    order: np.ndarray,
    weight: np.ndarray,
    step: DetectorStep = GRADIENT_STEP,
    state: Array | None = None,
    *,
    for_probe: bool = False,
    locate: bool = False,
) -> BackProjection:
    if not _can_fuse(model, step.algorithm, parameters):
        return array_gpu.back_project(
            model, frames, parameters, order, weight, step, state, for_probe=for_probe, locate=locate
        )
    with device.in_use():
        batching = plan_pass(model, frames, parameters, order, min(len(order), MOST_FRAMES))
        return passes.back_project(
            model, frames, parameters, order, weight, step, state, for_probe=for_probe, locate=locate, batching=batching
        )


def _can_fuse(model: ForwardModel, algorithm: Algorithm, parameters: Parameters) -> bool:
    return not unsupported("cuda", [Workload(model, algorithm, parameters.names())]) and kernel_fault() is None
