"""Finds this machine's GPUs, and gives each local worker its own."""

from __future__ import annotations

import os
from importlib import import_module
from typing import Any

from dpty.errors import InputError

VISIBLE = "CUDA_VISIBLE_DEVICES"
NO_DEVICE = 100  # cudaErrorNoDevice


def require_gpu() -> int:
    """How many GPUs this process can use: at least one."""
    try:
        runtime = import_module("cupy").cuda.runtime
    except ImportError as error:
        raise InputError(
            f"--device gpu needs CuPy, which cannot be imported ({' '.join(str(error).split())}). "
            "Install dpty with its gpu extra, or use --device cpu."
        ) from None
    try:
        count = runtime.getDeviceCount()
    except RuntimeError as error:
        if getattr(error, "status", None) != NO_DEVICE:
            raise InputError(
                f"--device gpu found no working NVIDIA driver ({error}). "
                "Install one that supports CuPy's CUDA version, or use --device cpu."
            ) from None
        count = 0
    if not count:
        hidden = f" ({VISIBLE} is {os.environ[VISIBLE]!r})" if VISIBLE in os.environ else ""
        raise InputError(f"--device gpu found no GPU{hidden}. Run where one is visible, or use --device cpu.")
    return count


def bind_workers(client: Any) -> None:
    """Restart each worker of a local cluster with one GPU visible. Call it before the workers hold any data."""
    from distributed import NannyPlugin

    count = require_gpu()
    devices = os.environ[VISIBLE].split(",")[:count] if VISIBLE in os.environ else [str(n) for n in range(count)]
    nannies = sorted(client.run(lambda dask_worker: dask_worker.address, nanny=True).values())
    if len(nannies) > count:
        raise InputError(f"{len(nannies)} workers need a GPU each, and there are {count}. Use --workers {count}.")
    chosen = dict(zip(nannies, devices, strict=False))

    # CuPy's current device belongs to one thread. The nanny's environment holds for all, and for a replaced worker.
    class OneGpu(NannyPlugin):
        name, restart = "dpty-one-gpu", True

        def setup(self, nanny: Any) -> None:
            nanny.env[VISIBLE] = chosen[nanny.address].strip()

    client.register_plugin(OneGpu())
    client.wait_for_workers(len(nannies))
