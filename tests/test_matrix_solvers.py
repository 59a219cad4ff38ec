"""The methods for dense signals, on matrices and on operators."""

import numpy as np
import pytest
from matrix_truth import Case, case, gaussian, gradient, measured
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import dpty
from dpty.operators import coded_diffraction, short_time_fourier

DENSE = ["af", "saf", "kaczmarz", "drs", "poisson-drs", "apr", "aar", "raar", "ap"]


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("method", DENSE)
def test_defaults_recover_at_any_scale(method, real):
    A, x, _ = case(192, 24, real=real)
    single = np.float32 if real else np.complex64
    for problem in (measured(A * 1e9, x * 1e-30), measured((A * 1e-22).astype(single), x * 1e25)):
        result = problem.solve(method=method)
        assert problem.error(result) < 1e-5 and result.fitted and result.converged
        assert np.isrealobj(result.signal) == real and result.sizes["epoch"] < 500


@pytest.mark.parametrize("probabilities", ["norm", "uniform"])
def test_kaczmarz_recovers_nineteen_of_twenty(probabilities):
    cases = [case(512, 64, seed=seed) for seed in range(20)]
    assert sum(c.error(c.solve(method="kaczmarz", probabilities=probabilities)) < 1e-5 for c in cases) >= 19


def test_a_kaczmarz_step_fits_its_row_and_is_stochastic_flow():
    problem, z = case(12, 3), np.array([1, 2j, -1])
    only = np.where(np.arange(12) == 5, 1, 1e-30)
    after = problem.signal(method="kaczmarz", probabilities=only, start=z, epochs=1)
    row, y = problem.A[5:6], problem.y[5:6]
    np.testing.assert_allclose(np.abs(row @ after) ** 2, y)
    np.testing.assert_allclose(after, z - gradient(row, y, z) / np.linalg.norm(row) ** 2)


@pytest.mark.parametrize("settings", [{"method": "af"}, {"method": "saf", "blocks": 1, "draws": 3}])
def test_amplitude_flow_follows_its_formula(settings):
    problem = case(40, 4)
    z = start = gaussian(np.random.default_rng(1), 4)
    for t in range(5):
        z = z - 0.5 / (1 + t) ** 0.6 * gradient(problem.A, problem.y, z, 0.3) / np.linalg.norm(problem.A, 2) ** 2
    found = problem.signal(**settings, start=start, epochs=5, step=0.5, decay=0.1, smoothing=0.3)
    np.testing.assert_allclose(found, z, rtol=1e-5)


def test_splitting_follows_its_formula_and_raar_at_one_half_is_ap():
    problem, start = case(40, 6), gaussian(np.random.default_rng(1), 6)
    inverse, u = np.linalg.pinv(problem.A), problem.A @ start
    for _ in range(6):
        v = problem.A @ inverse @ u
        u = u - v + (np.sqrt(problem.y) + 0.3 * np.abs(2 * v - u)) / 1.3 * np.sign(2 * v - u)
    np.testing.assert_allclose(problem.signal(method="drs", rho=0.3, start=start, epochs=6, tiles=3), inverse @ u)
    # RAAR reports the reflection, 2 PY u - u, so its estimate is twice AP's next less AP's present.
    ap = [problem.signal(method="ap", start=start, epochs=epochs) for epochs in (3, 4)]
    np.testing.assert_allclose(problem.signal(method="raar", beta=0.5, start=start, epochs=4), 2 * ap[1] - ap[0])


def test_every_epoch_has_its_own_signal_and_residual():
    problem = case(96, 12)
    for settings in ({"method": "af"}, {"method": "saf", "tiles": 2}, {"method": "kaczmarz", "tiles": 3}):
        data = dpty.measurements_from_arrays(problem.A, problem.y)
        results = [epoch.result() for epoch in dpty.iterate(data, epochs=7, threads=1, **settings)]
        assert [result.sizes["epoch"] for result in results] == list(range(1, 8))
        np.testing.assert_allclose([problem.residual(r.signal.values) for r in results], results[-1].residual)


@pytest.mark.parametrize("method", ["af", "saf", "drs", "swf", "mirror"])
def test_partitions_change_only_the_rounding(method):
    problem = case(150, 30, 3)
    whole = problem.signal(method=method, epochs=70)
    np.testing.assert_allclose(problem.signal(method=method, epochs=70, tiles=3), whole, atol=1e-9)


@pytest.mark.parametrize("method", ["af", "saf", "kaczmarz", "drs", "swf", "hwf"])
def test_workers_equal_one_process(method, client, tmp_path):
    problem = case(48, 4, 2)
    dpty.save(dpty.measurements_from_arrays(problem.A, problem.y), tmp_path / "problem.zarr")
    settings = {"method": method, "epochs": 2, "tiles": 1 if method == "hwf" else 2}
    there = dpty.reconstruct(tmp_path / "problem.zarr", client=client, **settings)
    np.testing.assert_allclose(there.signal, problem.signal(**settings), atol=1e-12)


def test_noise_stops_the_run_and_is_reported():
    A, x, y = case(400, 20)
    noisy = Case(A, x, np.random.default_rng(1).poisson(y / 2) * 2)
    with pytest.warns(dpty.DataWarning, match="not fitted"):
        result = noisy.solve()
    assert result.converged and not result.fitted and result.restarts == 1 and noisy.error(result) < 0.15
    assert result.residual[-1] == pytest.approx(noisy.residual(result.signal.values))
    assert noisy.solve(fit_tolerance=0.3).fitted


def test_a_step_that_is_too_large_is_an_error():
    with pytest.raises(dpty.RunError, match="diverged"):
        case(96, 12).solve(method="af", step=50)


def test_the_default_is_blind_to_conditioning_and_to_empty_rows():
    A, x, _ = case(200, 16)
    scales = np.geomspace(1e-4, 1e4, 16)
    A[:5] = 0
    problem = measured(A * scales, x / scales)
    assert measured(A, x).error(problem.signal() * scales) < 1e-6


@pytest.mark.parametrize("method", ["af", "saf", "kaczmarz", "drs"])
def test_a_real_signal_behind_a_complex_matrix(method):
    A, x, _ = case(100, 16)
    problem = measured(A, x.real)
    signal = problem.signal(method=method, real_signal=True)
    assert np.isrealobj(signal) and problem.error(signal) < 1e-6


def test_the_operators_are_what_they_say():
    rng = np.random.default_rng(0)
    masks, image, window, signal = gaussian(rng, 2, 3, 4), gaussian(rng, 3, 4), gaussian(rng, 4), gaussian(rng, 11)
    frames = [np.fft.fft(window * np.roll(signal, -start)[:4], 6, norm="ortho") for start in (0, 3, 6, 9)]
    for operator, x, expected in (
        (coded_diffraction(masks, (5, 7)), image.ravel(), np.fft.fft2(masks * image, (5, 7), norm="ortho")),
        (short_time_fourier(window, 11, hop=3, size=6), signal, frames),
    ):
        np.testing.assert_allclose(operator @ x, np.ravel(expected))
        field = gaussian(rng, operator.shape[0])
        assert np.vdot(field, operator @ x) == pytest.approx(np.vdot(operator.H @ field, x))


@pytest.mark.parametrize("method", ["af", "saf", "kaczmarz", "drs", "swf", "mirror"])
def test_operators_give_the_iterates_of_their_matrices(method):
    rng = np.random.default_rng(0)
    x, start = gaussian(rng, 2, 12)
    settings = {"method": method, "epochs": 4, "start": start, "tiles": 2, **({"blocks": 6} if method == "saf" else {})}
    for operator in (coded_diffraction(gaussian(rng, 6, 3, 4)), short_time_fourier(gaussian(rng, 6), 12, 2, 8)):
        A = operator @ np.eye(12)
        expected = measured(A, x).signal(**settings)
        for form in (operator, aslinearoperator(A), sparse.csr_array(A)):
            np.testing.assert_allclose(measured(form, x).signal(**settings), expected, atol=1e-8)


def test_defaults_recover_through_operators():
    rng = np.random.default_rng(0)
    masks = gaussian(rng, 5, 600)
    own = LinearOperator(
        (3000, 600),
        lambda x: np.fft.fft(masks * x).ravel(),
        lambda r: 600 * (masks.conj() * np.fft.ifft(r.reshape(5, 600))).sum(0),
    )
    for operator, settings in (
        (coded_diffraction(np.sign(gaussian(rng, 4, 16, 16))), {}),
        (short_time_fourier(np.hanning(34)[1:-1], 64, hop=2), {}),
        (own, {}),
        (own, {"method": "af"}),
    ):
        problem = measured(operator, gaussian(rng, operator.shape[1]))
        assert problem.error(problem.solve(**settings)) < 1e-6


def test_with_two_coded_patterns_the_optimal_rho_wins():
    rng = np.random.default_rng(0)
    operator = coded_diffraction([np.ones((24, 24)), np.sign(gaussian(rng, 24, 24))], 47)
    problem = measured(operator, rng.random(576) + 1j * rng.random(576))
    best = problem.error(problem.solve(method="drs", rho="auto", start="random", epochs=100))
    for method in ("raar", "apr", "aar"):
        assert 10 * best < problem.error(problem.solve(method=method, start="random", epochs=100))
