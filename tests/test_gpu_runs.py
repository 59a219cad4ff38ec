"""Whole reconstructions with --device gpu."""

import sys

import numpy as np
import pytest
import truth as model
from devices import STAND_IN, cuda_kernel, on_both_devices
from recipes import ROOT, run

import dpty

pytest_generate_tests = on_both_devices


@pytest.fixture(scope="module")
def small():
    return model.simulate((32, 32), side=16, spiral=True)


@pytest.fixture
def scan(small):
    return dpty.scan_from_arrays(small.frames, small.corner * small.pixel, **model.GEOMETRY)


@pytest.fixture
def calls(device, monkeypatch):
    """Counts the passes on the device, so that a run which fell back to the CPU fails."""
    passes = []
    with cuda_kernel(device) as cuda:
        visits = cuda.Visits
        monkeypatch.setattr(cuda, "Visits", lambda *given: passes.append(1) or visits(*given))
        yield passes


def test_rpie_is_as_good_as_on_the_cpu(calls, scan, small):
    found, wanted = (dpty.reconstruct(scan, epochs=20, tiles=2, threads=1, device=one) for one in ("gpu", "cpu"))
    print(small.error(found), small.error(wanted), model.stored_residual(found, small.frames), small.floor)
    assert len(calls) >= 40
    assert small.error(found) < 1.2 * small.error(wanted)
    assert model.stored_residual(found, small.frames) < 1.1 * small.floor


@pytest.mark.parametrize("method", ["drs", "raar", "saf"])
def test_the_simultaneous_methods_give_the_cpus_result(calls, scan, method):
    options = {"method": method, "epochs": 3, "tiles": 2, "threads": 1, "modes": 2}
    found, wanted = (dpty.reconstruct(scan, device=one, **options) for one in ("gpu", "cpu"))
    assert calls
    assert np.linalg.norm(found.object - wanted.object) < 1e-3 * np.linalg.norm(wanted.object)


def test_a_state_on_the_device_survives_a_checkpoint(calls, scan, tmp_path):
    options = {"method": "drs", "epochs": 4, "tiles": 2, "threads": 1, "device": "gpu"}
    output = tmp_path / "result.zarr"
    epochs = dpty.iterate(scan, output=output, checkpoint_every=1e-6, **options)
    next(epochs), next(epochs)
    epochs.close()
    calls.clear()
    resumed, shorter = dpty.reconstruct(scan, output=output, resume=True, **options), len(calls)
    np.testing.assert_allclose(resumed.object, dpty.reconstruct(scan, **options).object, atol=1e-5)
    assert 0 < shorter < len(calls) - shorter


def test_two_gpus_get_a_worker_each(tmp_path, small):
    path = model.write_cxi(tmp_path / "scan.cxi", small)
    np.save(tmp_path / "probe.npy", small.probe)
    words = "reconstruct scan.cxi -o result.zarr --device gpu --method drs --epochs 2 --tiles 2 --probe probe.npy"
    done = run(["dpty", *words.split()], tmp_path, PYTHONPATH=f"{STAND_IN}:{ROOT}", CUDA_VISIBLE_DEVICES="0,1")
    assert done.returncode == 0, done.stderr
    assert "Dask dashboard" in done.stderr
    wanted = dpty.reconstruct(path, method="drs", epochs=2, tiles=2, probe=small.probe).object
    assert np.linalg.norm(dpty.open(tmp_path / "result.zarr").object - wanted) < 1e-3 * np.linalg.norm(wanted)


def test_the_flag_without_cupy_is_a_clear_error(cli, tmp_path, small, monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    model.write_cxi(tmp_path / "scan.cxi", small)
    assert "needs CuPy" in cli("reconstruct", "scan.cxi", "-o", "result.zarr", "--device", "gpu", status=2).output
    assert not (tmp_path / "result.zarr").exists()
