"""Runs the recipes in deploy/ as a user would."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import truth as model

import dpty

ROOT = Path(__file__).parents[1]
DEPLOY = ROOT / "deploy"
RECONSTRUCT = ["scan.cxi", "-o", "result.zarr", "--epochs", "3", "--tiles", "4", "--probe", "probe.npy", "--no-warm-up"]


def environment(**more):
    """This checkout and its commands, with none of the caller's Dask settings."""
    kept = {name: value for name, value in os.environ.items() if not name.startswith("DASK_")}
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    return kept | {"PATH": path, "PYTHONPATH": str(ROOT)} | {name: str(value) for name, value in more.items()}


def make_certificates(folder):
    """Returns the Dask configuration file."""
    subprocess.run([DEPLOY / "tls/make-certificates.sh", folder], check=True, capture_output=True)
    return folder / "dask.yaml"


def run(command, folder, **variables):
    return subprocess.run(
        command, cwd=folder, env=environment(**variables), capture_output=True, text=True, timeout=300
    )


def write_scan(folder, truth):
    model.write_cxi(folder / "scan.cxi", truth)
    np.save(folder / "probe.npy", truth.probe)


def assert_as_on_threads(folder):
    """The result of RECONSTRUCT must be that of a run in this process."""
    wanted = dpty.reconstruct(folder / "scan.cxi", epochs=3, tiles=4, probe=folder / "probe.npy", warm_up=False)
    np.testing.assert_allclose(dpty.open(folder / "result.zarr").object, wanted.object, atol=1e-5)
