"""What travels in a round, and what one process does, must not grow with the scan. Nothing here is timed."""

import pickle
from functools import partial, reduce
from operator import add

import numpy as np
import pytest
import xarray as xr
from scipy.spatial import KDTree

import dpty
from dpty.io import zarr_io
from dpty.io.images import LazyImage
from dpty.ptycho import image, sense
from dpty.ptycho.data.checks import scan_step
from dpty.ptycho.data.simulation import phantoms
from dpty.ptycho.initialise import phase_start
from dpty.ptycho.initialise.vortices import Vortex, find_vortices, seen_slopes
from dpty.ptycho.solvers import coarse, flow, smooth_field
from dpty.ptycho.solvers.nodes import Block
from dpty.ptycho.tiles import least, split


def size_of(value):
    return len(pickle.dumps(value))


def rows_of(centres, slope_y, slope_x):
    return np.column_stack([centres, slope_y, slope_x, np.ones(len(centres))]).astype(np.float32)


def in_tiles(grid, rows, count=16):
    return reduce(add, (coarse.reported(grid, rows[frames]) for frames in split(rows[:, :2], count)))


@pytest.mark.parametrize("extent", [(16_000, 16_000), (160_000, 160_000), (200, 5_000_000)])
def test_grids_have_a_bounded_number_of_nodes(extent):
    for most in (coarse.MOST_NODES, phase_start.MOST_NODES):
        grid = coarse.make_grid(extent, 14.0, 16.0, 1.0, 10**6, most)
        assert most / 2 < np.prod(grid.shape) < 1.3 * most  # quick transforms may need a few more
        assert ((np.array(grid.shape) - 1) * grid.spacing >= extent).all()
    field = smooth_field.SmoothField.over(extent, 60.0, lambda k_squared: k_squared + 1e-3, smooth_field.Pace(1, 0.1))
    assert field.response.size <= smooth_field.MOST_NODES


def test_a_tiles_report_does_not_grow_with_its_frames_or_the_scan():
    rng = np.random.default_rng(0)

    def report(side, frames):
        rows = rows_of(rng.uniform(3000, 3500, (frames, 2)), *rng.normal(size=(2, frames)))
        return size_of(coarse.reported(coarse.make_grid((side, side), 14.0, 16.0, 1.0, (side // 16) ** 2), rows))

    assert report(16_000, 1000) == report(16_000, 20_000) < 2000
    assert report(160_000, 1000) < report(16_000, 1000)


def test_blocks_add_up_as_whole_grids_do():
    rng = np.random.default_rng(0)
    blocks = [Block(tuple(rng.integers(20, size=2)), rng.random((2, *rng.integers(9, size=2)))) for _ in range(30)]
    np.testing.assert_allclose(reduce(add, blocks).on_grid((30, 30)), sum(one.on_grid((30, 30)) for one in blocks))


@pytest.mark.parametrize("most_nodes", [256**2, 40**2])
def test_sums_in_the_tiles_give_the_phase(most_nodes):
    centres = phantoms.raster(100, 8, np.random.default_rng(0)) + 32
    k = 2 * np.pi / 400
    y, x = centres.T
    rows = rows_of(centres, k * np.cos(k * y) * np.sin(k * x) + 0.3, k * np.sin(k * y) * np.cos(k * x))
    rows[:, 4] = 1 + 0.5 * np.cos(k * x) ** 2
    grid = coarse.make_grid((864, 864), 7.0, 8.0, 1.0, len(rows), most_nodes)
    slopes = in_tiles(grid, rows)
    phase, _ = coarse.phase_error(grid, slopes, 1.0)

    np.testing.assert_allclose(slopes.common(), [0.3, 0], atol=1e-3)
    np.testing.assert_allclose(phase, coarse.phase_error(grid, coarse.FrameSlopes(rows), 1.0)[0], atol=1e-3)
    inside = np.sin(k * np.arange(150, 700))
    error = coarse.on_pixels(grid, phase, np.array([150, 150]), (550, 550)) - np.outer(inside, inside)
    assert error.std() < 0.06  # of 0.5


def test_sums_in_the_tiles_show_a_vortex():
    centres = phantoms.raster(100, 8, np.random.default_rng(0)) + 32
    rows = rows_of(centres, *seen_slopes(Vortex(400, 450, 1), 7.0, *centres.T))
    grid = coarse.make_grid((864, 864), 7.0, 8.0, 1.0, len(rows))
    slopes = in_tiles(grid, rows)
    (found,) = find_vortices(grid, slopes, 1.0)
    assert found == pytest.approx((400, 450, 1), abs=1.5)
    assert not find_vortices(grid, slopes.less(grid, partial(seen_slopes, found, 7.0)), 1.0)


@pytest.mark.parametrize("pattern", ["raster", "spiral", "line", "few places", "stray"])
def test_the_step_of_a_large_scan(pattern):
    rng = np.random.default_rng(0)
    position = {
        "raster": lambda: phantoms.raster(200, 80, rng),
        "spiral": lambda: phantoms.spiral(200, 3, rng),
        "line": lambda: np.arange(40_000)[:, None] * [0.0, 2.0],
        "few places": lambda: np.tile(phantoms.raster(5, 80, rng), (1600, 1)),
        "stray": lambda: np.vstack([phantoms.spiral(200, 3, rng), [1e9, 1e9]]),
    }[pattern]()
    places = np.unique(position, axis=0)
    assert scan_step(position) == pytest.approx(np.median(KDTree(places).query(places, k=[2])[0]), rel=0.03)


def test_quick_selection_and_splitting_agree_with_full_sorts():
    points = np.random.default_rng(0).integers(50, size=(3000, 2))
    for count in (1, 100, 3000, 4000):
        np.testing.assert_array_equal(least(points[:, 0], count), np.argsort(points[:, 0], kind="stable")[:count])
    for quick, plain in zip(split(points, 13), split(points.astype(float), 13), strict=True):
        np.testing.assert_array_equal(quick, plain)


@pytest.fixture(scope="module")
def scan():
    return dpty.simulate_scan(side=16, size=32).load()


@pytest.fixture
def as_if_large(monkeypatch):
    monkeypatch.setattr(coarse, "MOST_LISTED_FRAMES", 0)
    monkeypatch.setattr(coarse, "MOST_NODES", 16**2)
    monkeypatch.setattr(phase_start, "MOST_NODES", 24**2)
    monkeypatch.setattr(smooth_field, "MOST_NODES", 12**2)
    monkeypatch.setattr(image, "GAUGE_FRAMES", 100)
    monkeypatch.setattr(flow, "MOST_COMMON_DRAWS", 0)


@pytest.mark.parametrize("method", ["rpie", "auto", "saf"])
def test_the_ways_of_a_large_scan_give_as_good_an_image(scan, method, request):
    settings = {"method": method, "tiles": 4, "epochs": 3 if method == "saf" else 25}
    usual = dpty.reconstruct(scan, **settings)
    request.getfixturevalue("as_if_large")
    large = dpty.reconstruct(scan, **settings)
    assert not np.array_equal(large.object, usual.object)
    assert dpty.object_error(scan, large) < 1.3 * dpty.object_error(scan, usual)
    assert float(abs(large.object).mean()) == pytest.approx(float(abs(usual.object).mean()), rel=0.03)


@pytest.mark.filterwarnings("ignore:The image was turned into its twin")
@pytest.mark.parametrize("case", ["plain", "twin", "slices", "cluster"])
def test_the_workers_write_the_images(scan, case, tmp_path, monkeypatch, request):
    settings = {"method": "rpie", "tiles": 6, "epochs": 2, "probe": scan.true_probe.values, "warm_up": False}
    if case == "twin":
        monkeypatch.setattr(sense, "is_open", lambda run: True)
        monkeypatch.setattr(sense, "is_twin", lambda *evidence: (True, "The test says so."))
    if case == "slices":
        settings |= {"slices": 2, "thickness": "1um"}
    if case == "cluster":
        settings["client"] = request.getfixturevalue("client")
    expected = dpty.reconstruct(scan, **settings)

    monkeypatch.setattr(zarr_io, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(zarr_io, "BLOCK", 41)
    monkeypatch.setattr(LazyImage, "__getitem__", lambda *_: pytest.fail("The client read an image."))
    stored = dpty.reconstruct(scan, output=tmp_path / "result.zarr", **settings)
    xr.testing.assert_equal(stored, expected)


def test_the_client_writes_what_workers_cannot_see(scan, client, monkeypatch):
    settings = {"method": "rpie", "tiles": 2, "epochs": 1, "probe": scan.true_probe.values, "warm_up": False}
    expected = dpty.reconstruct(scan, client=client, **settings)
    monkeypatch.setattr(zarr_io, "CHUNK_BYTES", 2**12)
    monkeypatch.setattr(zarr_io, "BLOCK", 64)
    with pytest.warns(UserWarning, match="cannot see the output"):
        stored = dpty.reconstruct(scan, client=client, output="memory://large/result.zarr", overwrite=True, **settings)
    xr.testing.assert_equal(stored, expected)
