"""What is stored opens whole, in dpty and in plain xarray, and nothing is replaced unasked."""

import json
import shutil
import tracemalloc
from pathlib import Path

import dask.array
import numpy as np
import pytest
import truth as model
import xarray as xr

import dpty
from dpty.io.sources import ZarrSource
from dpty.io.stack import stack_of

STORES = Path(__file__).parent / "stores"


def test_a_scan_round_trips_in_its_own_number_type(scan, tmp_path):
    scan["intensity"] = scan.intensity.astype("u2")
    dpty.save(scan, tmp_path / "scan.zarr")
    for opened in (dpty.open(tmp_path / "scan.zarr"), xr.open_zarr(tmp_path / "scan.zarr", consolidated=False)):
        xr.testing.assert_equal(opened, scan)
        assert (opened.intensity.dtype, opened.mask.dtype) == (np.uint16, bool)
        assert opened.intensity.chunks
        assert (opened.kind, opened.format_version, opened.complete) == ("scan", 1, True)


def test_a_small_scan_is_read_once_unless_memory_is_short(scan, tmp_path, monkeypatch):
    dpty.save(scan, tmp_path / "scan.zarr")
    frames_read = []
    read = ZarrSource.read

    def counted(source, indices, axes):
        frames_read.append(len(indices))
        return read(source, indices, axes)

    monkeypatch.setattr(ZarrSource, "read", counted)
    at_once = dpty.reconstruct(tmp_path / "scan.zarr")
    assert frames_read == [scan.sizes["frame"]]
    in_parts = dpty.reconstruct(tmp_path / "scan.zarr", memory_limit="4GB")
    assert len(frames_read) > 2
    np.testing.assert_array_equal(at_once.object, in_parts.object)
    assert at_once.attrs["source"] == in_parts.attrs["source"]


def test_a_result_round_trips(scan, tmp_path):
    result = dpty.reconstruct(scan, epochs=3, output=tmp_path / "result.zarr")
    xr.testing.assert_identical(dpty.open(tmp_path / "result.zarr"), result)
    assert result.settings["epochs"] == 3
    assert result.dpty_version == dpty.__version__


def test_a_scan_that_xarray_wrote_opens(truth, scan, tmp_path):
    scan.to_zarr(tmp_path / "scan.zarr", consolidated=False)
    assert truth.error(dpty.reconstruct(tmp_path / "scan.zarr")) < 0.04


def test_stores_of_format_version_1_open():
    scan, result = dpty.open(STORES / "v1/scan.zarr"), dpty.open(STORES / "v1/result.zarr")
    assert model.stored_residual(result, scan.intensity.values) == pytest.approx(float(result.residual[-1]), rel=1e-3)
    assert dpty.reconstruct(scan, probe=result).residual[-1] < 1.5 * result.residual[-1]


def test_import_streams(tmp_path):
    frames = dask.array.ones((8100, 128, 128), dtype="i4", chunks=(50, -1, -1))
    scan = dpty.scan_from_arrays(frames, 16.0 * np.indices((90, 90)).reshape(2, -1).T)
    tracemalloc.start()
    dpty.save(scan, tmp_path / "scan.zarr")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < frames.nbytes / 3
    assert len(list((tmp_path / "scan.zarr/intensity").rglob("*"))) < 100


@pytest.mark.parametrize(
    ("change", "message"), [({"complete": False}, "incomplete"), ({"format_version": 99}, "Upgrade")]
)
def test_unfinished_and_newer_stores_are_refused(tmp_path, change, message):
    path = shutil.copytree(STORES / "v1/scan.zarr", tmp_path / "scan.zarr") / "zarr.json"
    metadata = json.loads(path.read_text())
    metadata["attributes"] |= change
    path.write_text(json.dumps(metadata))
    with pytest.raises(dpty.InputError, match=message):
        dpty.open(path.parent)


@pytest.mark.parametrize(("store", "name"), [("scan.zarr", "intensity"), ("result.zarr", "object")])
def test_lost_chunks_are_not_read_as_zeros(tmp_path, store, name):
    shutil.rmtree(shutil.copytree(STORES / "v1" / store, tmp_path / store) / name / "c")
    with pytest.raises(dpty.InputError, match=f"lost 1 of the 1 files of '{name}'"):
        dpty.open(tmp_path / store)


def test_outputs_are_protected(scan, tmp_path):
    dpty.save(scan, tmp_path / "scan.zarr")
    first = dpty.reconstruct(scan, epochs=1, output=tmp_path / "out.zarr")
    (tmp_path / "thesis").mkdir()
    (tmp_path / "thesis/chapter").write_text("mine")
    for output, overwrite, message in [
        ("out.zarr", False, "overwrite=True"),
        ("thesis", True, "not a Zarr"),
        ("scan.zarr", True, "input"),
    ]:
        with pytest.raises(dpty.InputError, match=message):
            dpty.reconstruct(tmp_path / "scan.zarr", output=tmp_path / output, overwrite=overwrite)
    running = dpty.iterate(scan, output=tmp_path / "out.zarr", overwrite=True)
    next(running)
    with pytest.raises(dpty.InputError, match="Another run"):
        dpty.reconstruct(scan, output=tmp_path / "out.zarr", overwrite=True)
    running.close()
    xr.testing.assert_equal(dpty.open(tmp_path / "out.zarr"), first)
    dpty.reconstruct(scan, epochs=2, output=tmp_path / "out.zarr", overwrite=True)
    assert dpty.open(tmp_path / "out.zarr").sizes["epoch"] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["out.zarr", "scan.zarr", "thesis"]


@pytest.mark.parametrize("dtype", ["u1", "u2", "f8"])
def test_any_selection_of_stored_frames_reads_as_in_zarr(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr("dpty.io.zarr_io.BLOCK_BYTES", 2**15)
    monkeypatch.setattr("dpty.io.zarr_io.CHUNK_BYTES", 2**13)
    rng = np.random.default_rng(0)
    frames = rng.integers(0, 200, (203, 16, 18)).astype(dtype)
    dpty.save(dpty.scan_from_arrays(frames, rng.uniform(0, 30, (203, 2))), tmp_path / "scan.zarr")
    assert np.array_equal(xr.open_zarr(tmp_path / "scan.zarr", consolidated=False).intensity, frames)
    stack = stack_of(dpty.open(tmp_path / "scan.zarr").intensity)
    for share in (0.02, 0.5, 1):
        chosen = np.flatnonzero(rng.random(203) < share)
        assert np.array_equal(stack.read(chosen), frames[chosen])
    shard = tmp_path / "scan.zarr/intensity/c/1/0/0"
    shard.write_bytes(shard.read_bytes()[:-9])
    with pytest.raises(dpty.InputError, match="damaged"):
        stack.read(chosen)
