import numpy as np
import pandas as pd
import pytest
import torch

import calib_torch as ct
from tests.cases import assert_quantiles, bayarri, effective_size, table

X = np.linspace(0, 1, 12)
Y = 2 * X + 0.1 * np.cos(37 * X)


def line(x, theta):
    return theta[0] * x[:, 0]


def build(x=X, y=Y, simulator=line, theta=(0, 5), discrepancy=None, **source):
    return ct.Calibration(ct.Source(x, y, simulator, **source), {"a": theta}, discrepancy)


def raises(x, theta):
    raise ZeroDivisionError("no mesh")


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: build(simulator=lambda x, theta: theta[0] * x), r"shape \(12, 1\).*x\[:, 0\]"),
        (lambda: build(simulator=ct.BlackBox(lambda x, theta: theta[0] * x)), r"shape \(12, 1\)"),
        (lambda: build(simulator=lambda x, theta: theta[0]), r"shape \(\)"),
        (lambda: build(simulator=lambda x, theta: None), "must be a rectangular array"),
        (lambda: build(simulator="model.py"), "not a function"),
        (lambda: build(simulator=raises), r"theta=\[.*\]: ZeroDivisionError: no mesh"),
        (
            lambda: build(simulator=lambda x, theta: line(x, theta) + torch.randn(12)),
            "not deterministic",
        ),
        (lambda: build(y=Y[:-1]), "one row of x for each row of y"),
        (lambda: build(x=np.ones((12, 2, 2))), r"x has shape \(12, 2, 2\)"),
        (lambda: build(x=np.r_[X[:-1], np.inf]), r"x\[11, 0\] is inf"),
        (lambda: build(y=np.r_[-np.inf, Y[1:]]), r"y\[0\] is -inf"),
        (lambda: build(x=["a"] * 12), "real numbers"),
        (lambda: build(x=pd.date_range("2024-01-01", periods=12)), "dates"),
        (lambda: build(theta=(5, 0)), "reversed"),
        (lambda: build(theta=(0, np.inf)), "finite"),
        (lambda: build(theta=3), r"\(low, high\)"),
        (lambda: build(theta=torch.distributions.Poisson(2.0)), "discrete"),
        (lambda: build(weights=np.r_[0, np.ones(11)]), "weights must be positive"),
        (lambda: build(noise_sd=-1), "noise_sd must be positive"),
        (lambda: build(weights=np.ones(3)), r"weights has shape \(3,\)"),
        (lambda: build(weights=2, noise_sd=1), "Drop one"),
        (lambda: build(noise_correlation=np.ones((12, 12))), "not positive definite"),
        (lambda: build(X[:2], Y[:2], trend="constant"), "Too few rows"),
        (lambda: build(trend=lambda x: torch.cat([x, 2 * x], 1)), "rank-deficient"),
        (lambda: build(np.c_[X, np.ones(12)], trend="linear"), "rank-deficient"),
        (lambda: build(np.ones(12), discrepancy=ct.GaSP()), "same x"),
        (lambda: build(np.tile(X, 2), np.tile(Y, 2), discrepancy=ct.GaSP()), "duplicates"),
        (lambda: build(trend="lineer"), "Did you mean 'linear'"),
        (lambda: build(parameters=["A"]), "Did you mean 'a'"),
        (lambda: build(discrepancy="sgasp"), r"ct.SGaSP\(\)"),
        (lambda: build(discrepancy=ct.GaSP(inverse_range=[1, 2])), "2 entries"),
        (lambda: build(discrepancy=ct.GaSP(nugget=1, variance=1), noise_sd=1), "any two"),
        (lambda: ct.GaSP(kernel="matern52"), "Did you mean 'matern_5_2'"),
        (lambda: ct.GaSP(prior="referense"), "Did you mean 'reference'"),
        (lambda: ct.SGaSP(lambda_z=-1), "lambda_z=-1"),
        (lambda: ct.SGaSP(lambda_z="half"), "Did you mean 'half_n'"),
        (lambda: ct.Calibration(ct.Source(X, Y, line), {"nugget": (0, 1)}), "Rename"),
        (lambda: ct.sample(build(), method="nut"), "Did you mean 'nuts'"),
        (lambda: ct.sample(build(), target_ess=0), "target_ess=0"),
        (lambda: ct.optimize(build(), "MLE "), "Did you mean 'mle'"),
    ],
)
def test_one_clear_error(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("fit", [ct.sample, ct.optimize])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"simulator": lambda x, theta: line(x, theta) * torch.nan}, "nowhere finite"),
        ({"y": 2 * X}, "exactly"),
        ({"y": 2 * X + 1, "trend": "constant", "discrepancy": ct.SGaSP()}, "exactly"),
        ({"y": 0 * X, "theta": (-1, 5)}, "exactly"),
    ],
)
def test_a_search_that_cannot_succeed_stops(fit, options, message):
    with pytest.raises(ct.InputError, match=message):
        fit(build(**options))


def test_exact_data_work_once_the_noise_is_given():
    posterior = ct.sample(build(y=0 * X, theta=(-1, 5), noise_sd=0.1))
    assert_quantiles(posterior, "a", [0.0], [0.5])


def test_missing_rows_are_dropped_and_counted():
    with pytest.warns(ct.CalibrationWarning, match=r"Dropped 2 of 12 rows.*rows 1, 12"):
        source = ct.Source(np.r_[np.nan, X[1:]], [*Y[:-1], None], line)
    np.testing.assert_array_equal(source.y, Y[1:-1])


@pytest.mark.parametrize(
    "convert",
    [np.int32, np.float32, torch.tensor, pd.Series, list, lambda v: torch.tensor(v).float()],
)
def test_any_kind_of_array_gives_one_likelihood(convert):
    x, y, values = (
        np.arange(12),
        np.arange(12) ** 2 % 7,
        {"a": 0.3, "inverse_range": 0.5, "nugget": 0.2},
    )
    found = build(convert(x), convert(y), discrepancy=ct.SGaSP()).log_likelihood(values)
    assert found.dtype == torch.float64 and found == build(
        1.0 * x, 1.0 * y, discrepancy=ct.SGaSP()
    ).log_likelihood(values)


def test_a_constant_input_changes_nothing(posterior):
    data = table("bayarri2007").assign(site=7.0)
    source = ct.Source(data[["x", "site"]], data.y, ct.problems.decay, trend="constant")
    found = ct.sample(ct.Calibration(source, {"rate": (0, 50)}))
    assert "inverse_range_2" not in found.draws
    expected = np.quantile(posterior.draws["inverse_range"], [0.1, 0.5, 0.9])
    assert_quantiles(
        found,
        "inverse_range_1",
        expected,
        [0.1, 0.5, 0.9],
        effective_size(posterior, "inverse_range"),
    )


def test_near_duplicate_inputs_act_as_replicates():
    data, values = table("bayarri2007"), {"rate": 2.5, "inverse_range": 1.0, "nugget": 0.2}
    source = ct.Source(data.x + 1e-13 * np.arange(30), data.y, ct.problems.decay, trend="constant")
    model = ct.Calibration(source, {"rate": (0, 50)}, ct.SGaSP(lambda_z=5))
    assert model.log_likelihood(values).item() == pytest.approx(
        bayarri(ct.SGaSP(lambda_z=5)).log_likelihood(values).item(), rel=1e-9
    )
    assert ct.sample(model, 400).converged


def test_theta_at_a_bound_or_without_information_is_reported():
    model = ct.Calibration(ct.Source(X, Y, line), {"a": (0, 1.9), "idle": (0, 1)}, None)
    with pytest.warns(ct.CalibrationWarning) as caught:
        ct.sample(model)
    assert [str(w.message)[:48] for w in caught] == [
        "The posterior of a piles up at its upper bound 1",
        "The data say almost nothing about idle: its post",
    ]
    with pytest.warns(ct.CalibrationWarning, match="a is at a bound"):
        ct.optimize(build(theta=(0, 1.9)))


def test_a_problem_past_the_memory_limit_is_refused_until_it_is_raised(monkeypatch):
    random = np.random.default_rng(0)
    with pytest.raises(
        ct.InputError, match=r"200,000 distinct inputs needs about .* GB.*CALIB_TORCH_MEMORY_GB"
    ):
        build(random.random((200_000, 2)), random.random(200_000), discrepancy=ct.SGaSP())
    x, y = random.random((300, 2)), random.random(300)
    monkeypatch.setenv("CALIB_TORCH_MEMORY_GB", "0.002")
    with pytest.raises(ct.InputError, match=r"limit is 0\.002 GB"):
        build(x, y, discrepancy=ct.SGaSP())
    monkeypatch.setenv("CALIB_TORCH_MEMORY_GB", "1")
    assert "nugget" in build(x, y, discrepancy=ct.SGaSP()).parameter_names


def test_a_simulator_that_depends_on_its_other_points_is_reported():
    with pytest.warns(ct.CalibrationWarning, match="predictions at new inputs will be wrong"):
        build(simulator=lambda x, theta: theta[0] * (x[:, 0] - x[0, 0]))


@pytest.mark.parametrize(
    "simulator",
    [
        lambda x, theta: torch.sqrt(theta[0] ** 2 * x[:, 0] ** 2),  # NaN gradient at x = 0
        ct.ODE(lambda t, state, theta: torch.tensor([theta[0].item()], dtype=torch.float64), [0.0]),
    ],
)
def test_a_broken_gradient_falls_back_to_differences(simulator):
    assert ct.optimize(build(simulator=simulator), starts=1).values["a"] == pytest.approx(
        X @ Y / (X @ X), rel=1e-4
    )


def test_constraint_points_are_read_by_name():
    x = pd.DataFrame({"u": X, "v": np.cos(9 * X)})
    values = {"a": 1, "inverse_range_1": 2, "inverse_range_2": 1, "nugget": 0.1}
    first, second = (
        build(x, discrepancy=ct.SGaSP(constraint_points=p)).log_likelihood(values)
        for p in (x[:4], x[["v", "u"]][:4])
    )
    assert first == second
