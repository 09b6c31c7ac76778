import numpy as np
import pytest
from scipy import optimize
from threadpoolctl import threadpool_info, threadpool_limits

import calib_torch as ct
from tests import dense
from tests.cases import bayarri, five_sources, sine30, table

DATA = table("bayarri2007")
X, Y = DATA[["x"]].to_numpy(), DATA.y.to_numpy()


def least_squares(weights=1.0):
    return optimize.curve_fit(
        lambda x, rate, b: 5 * np.exp(-rate * x) + b,
        DATA.x,
        Y,
        [3, 1],
        weights**-0.5 * np.ones(30),
        xtol=1e-14,
        ftol=1e-14,
    )[0]


@pytest.mark.parametrize(
    "simulator", [ct.problems.decay, ct.BlackBox(lambda x, theta: 5 * np.exp(-theta[0] * x[:, 0]))]
)
def test_mle_without_a_discrepancy_is_weighted_least_squares(simulator):
    weights = np.linspace(0.5, 3, 30)
    values = ct.optimize(bayarri(None, simulator=simulator, weights=weights)).values
    np.testing.assert_allclose([values["rate"], values["trend"]], least_squares(weights), rtol=1e-4)


@pytest.mark.parametrize("method", ["mle", "map"])
def test_estimates_maximise_the_dense_objective(method):
    def negative(point):
        rate, beta, nugget = point[0], *np.exp(point[1:])
        covariance = dense.scaled(dense.kernel([beta]), X[::3], 5)(X, X) / nugget + np.eye(30)
        _, information, squares = dense.gls(
            covariance, np.ones((30, 1)), Y - 5 * np.exp(-rate * X[:, 0])
        )
        if method == "mle":
            return (np.linalg.slogdet(covariance)[1] + 30 * np.log(squares)) / 2
        t = 0.29 * beta + nugget
        return (
            (
                np.linalg.slogdet(covariance)[1]
                + np.log(information.item() * t)
                + 29 * np.log(squares)
            )
            / 2
            + t
            - point[1:].sum()
        )

    best = optimize.differential_evolution(negative, [(0.2, 8), (-4, 5), (-7, 2)], seed=0, tol=1e-8)
    estimate = ct.optimize(bayarri(ct.SGaSP(lambda_z=5)), method)
    values = estimate.values
    assert (
        negative(
            np.array([values["rate"], np.log(values["inverse_range"]), np.log(values["nugget"])])
        )
        < best.fun + 1e-5
    )
    assert estimate.converged and estimate.summary().index[0] == "rate"


@pytest.mark.parametrize("seed", range(3))
def test_several_starts_find_the_narrow_mode(seed):
    assert ct.optimize(sine30(), "map", seed=seed).values["theta"] == pytest.approx(31.24, abs=0.05)


@pytest.mark.slow
def test_mle_of_several_sources_is_a_stationary_point():
    model = five_sources()
    estimate = ct.optimize(model)
    values = {name: value for name, value in estimate.values.items() if "bias_variance" not in name}
    best = model.log_likelihood(values, profile=True).item()
    assert best == pytest.approx(estimate.info["objective"], abs=1e-6)
    for name, value in values.items():
        assert (
            model.log_likelihood(values | {name: [0.99 * value, 1.01 * value]}, profile=True).max()
            < best + 1e-4
        )


def test_few_starts_spare_several_sources_the_search_for_modes():
    data = table("five_sources").query("source <= 2").iloc[::10]
    sources = [ct.Source(g.x, g.y, ct.problems.sine) for _, g in data.groupby("source")]
    model = ct.Calibration(sources, {"theta": (-3, 9)})
    one, many = (ct.optimize(model, "map", starts=starts).info for starts in (1, 4))
    assert one["converged"] and one["evaluations"] < many["evaluations"] / 2


def test_rivals():
    model, x = bayarri(), np.linspace(0.2, 2.9, 30)
    rate, trend = least_squares()
    assert ct.rivals.least_squares(model).values["rate"] == pytest.approx(rate, rel=1e-5)
    two_step, fitted = (
        ct.rivals.least_squares_then_gasp(model).predict(x),
        5 * np.exp(-rate * x) + trend,
    )
    residuals = ct.emulate(X, Y - 5 * np.exp(-rate * X[:, 0]) - trend, nugget=True)
    np.testing.assert_allclose(two_step["reality"], fitted + residuals.predict(x).mean, atol=1e-3)
    smooth = ct.emulate(X, Y, nugget=True).predict(x).mean
    nearest = optimize.minimize_scalar(
        lambda r: np.var(smooth - 5 * np.exp(-r * x)), bounds=(0.5, 9), options={"xatol": 1e-9}
    ).x
    assert ct.rivals.l2_calibration(model, x).values["rate"] == pytest.approx(nearest, rel=1e-4)


def test_only_scipys_threads_rest_during_an_optimisation():
    def threads():
        return {pool["filepath"]: pool["num_threads"] for pool in threadpool_info()}

    def simulator(x, theta):
        seen.append(threads())
        return theta[0] * x[:, 0]

    seen = []
    with threadpool_limits(2, "blas"):
        before = threads()
        ct.optimize(ct.Calibration(ct.Source(X, Y, simulator), {"a": (-5, 5)}, None), starts=1)
        assert threads() == before
    assert {path: 1 if "scipy.libs" in path else n for path, n in before.items()} in seen
