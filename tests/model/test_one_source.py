import gpytorch
import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import calib_torch as ct
from tests import dense
from tests.cases import POINTWISE, at_values, bayarri, table


def line(x, theta):
    return theta[0] * x[:, 0] ** 2


@pytest.mark.parametrize("case", POINTWISE["likelihood"]["cases"])
def test_profile_likelihood_matches_robustcalibration(case):
    data = POINTWISE["likelihood"]
    fixed = {
        "kernel": case["kernel"],
        "inverse_range": data["inverse_range"],
        "nugget": data["eta"],
    }
    process = (
        ct.GaSP(**fixed)
        if case["discrepancy"] == "GaSP"
        else ct.SGaSP(lambda_z=data["lambda_z"], **fixed)
    )
    source = ct.Source(
        data["x"],
        data["residual"],
        lambda x, theta: 0 * theta[0] * x[:, 0],
        weights=data["weights"],
        trend=lambda x: torch.stack([x[:, 0] ** 0, x[:, 0]], 1),
    )
    model = ct.Calibration(source, {"unused": (0, 1)}, process)
    # The reference leaves out the constants.
    found = model.log_likelihood({"unused": 0.5}, profile=True).item() + 6 * (
        np.log(2 * np.pi / 12) + 1
    )
    assert found == pytest.approx(case["log_profile"], abs=1e-9)
    values = ct.optimize(model, starts=1).values
    assert values["noise_variance"] == pytest.approx(case["noise_variance"], rel=1e-9)
    np.testing.assert_allclose([values["trend_1"], values["trend_2"]], case["trend"], atol=1e-9)


@pytest.mark.parametrize("seed", range(60))
def test_fast_form_equals_dense_form(seed):
    """Random kernels, trends, ragged replicates, weights, noise models and constraint points."""
    random = np.random.default_rng(seed)
    n, p = random.integers(6, 14), random.integers(1, 4)
    distinct = random.random((n, p)) * 3
    x = random.permutation(np.repeat(distinct, random.integers(1, random.choice([2, 5]), n), 0))
    rows, new = len(x), np.concatenate([random.random((4, p)) * 4, distinct[:2]])
    y, weights = random.normal(size=rows), random.uniform(0.3, 3, rows)
    families = list(map(str, random.choice(list(dense.FAMILIES), p)))
    beta, nugget, noise = (
        random.uniform(0.2, 3, p),
        10 ** random.uniform(-3, 1),
        random.uniform(0.1, 2),
    )
    trend = [None, "constant", "linear"][seed % 3]
    q = [0, 1, p + 1][seed % 3]
    h, h_new = (np.column_stack([np.ones(len(at)), at])[:, :q] for at in (x, new))
    options, correlation = {"weights": weights}, np.eye(rows)
    if random.random() < 0.3:
        options["noise_correlation"] = correlation = 0.6 ** np.abs(
            np.subtract.outer(range(rows), range(rows))
        )
    if known := random.random() < 0.3:
        options["noise_sd"] = np.sqrt(noise / options.pop("weights") * weights.mean())
        weights = weights / weights.mean()
    rules = {
        "auto": np.sqrt(rows * np.linalg.norm(np.ptp(x, axis=0) * beta) / nugget),
        "half_n": n / 2,
        "sqrt_n": 100 * np.sqrt(n),
        0: 0,
        1e-4: 1e-4,
        7.5: 7.5,
    }
    rule = [*rules, "gasp", "none"][seed % 8]
    points = random.random((5, p)) * 3 if random.random() < 0.3 else None
    process = {"gasp": ct.GaSP(kernel=families), "none": None}.get(rule, False)
    if process is False:
        process = ct.SGaSP(kernel=families, lambda_z=rule, constraint_points=points)
    model = ct.Calibration(ct.Source(x, y, line, trend=trend, **options), {"a": (0, 1)}, process)

    k = dense.scaled(
        dense.kernel(beta, families), distinct if points is None else points, rules.get(rule, 0)
    )
    variance, b = noise / nugget * (rule != "none"), random.normal(size=q)
    covariance = variance * k(x, x) + noise * correlation / np.sqrt(np.outer(weights, weights))
    residual = y - 0.4 * x[:, 0] ** 2
    values = {"a": 0.4, "nugget": nugget, "noise_variance": noise, "discrepancy_variance": variance}
    for name, vector in (("inverse_range", beta), ("trend", b)):
        values |= dict(
            zip([n for n in model.parameter_names if n.startswith(name)], vector, strict=False)
        )
    given = {name: values[name] for name in model.parameter_names}
    for profile in (False, True):
        assert model.log_likelihood(given, profile).item() == pytest.approx(
            dense.log_likelihood(covariance, h, residual, profile), rel=1e-9
        )
    if not known:
        del given["noise_variance"]
        given.pop("discrepancy_variance", None)
        unit, half = covariance / noise, (rows - q) / 2
        squares = dense.gls(unit, h, residual)[2]
        expected = (
            dense.log_likelihood(unit, h, 0 * residual)
            + special.gammaln(half)
            - half * np.log(squares / 2)
        )
        assert model.log_likelihood(given).item() == pytest.approx(expected, rel=1e-9)

    prediction = at_values(model, values).predict(new, weights=2.0)
    mean, spread = dense.condition(
        covariance, variance * k(x, new), variance * k(new, new), residual - h @ b
    )
    base = 0.4 * new[:, 0] ** 2 + h_new @ b
    for part, centre, extra in (
        (prediction.discrepancy, mean, 0),
        (prediction.reality, base + mean, 0),
        (prediction.observation, base + mean, noise / 2),
    ):
        np.testing.assert_allclose(part.quantile(0.5), centre, atol=1e-8)
        np.testing.assert_allclose(part.sd**2, spread.diagonal() + extra, atol=1e-8)
    best = dense.gls(covariance, h, residual)[0]
    np.testing.assert_allclose(
        prediction.simulator_plus_trend.mean, 0.4 * new[:, 0] ** 2 + h_new @ best, atol=1e-8
    )


def test_inverse_gamma_prior_is_integrated_exactly():
    model, values = (
        bayarri(noise_prior=torch.distributions.InverseGamma(3.0, 0.25)),
        {"rate": 2.5, "inverse_range": 1.0, "nugget": 0.2},
    )
    grid = np.linspace(0.005, 0.6, 4000)
    joint = model.log_likelihood(values | {"noise_variance": grid}).exp() * torch.tensor(
        stats.invgamma(3, scale=0.25).pdf(grid)
    )
    assert model.log_likelihood(values).item() == pytest.approx(
        np.log(integrate.trapezoid(joint, grid)), abs=1e-7
    )


@pytest.mark.parametrize(
    ("process", "source", "names", "free"),
    [
        (
            {"inverse_range": 1.5},
            {},
            ["nugget", "noise_variance", "discrepancy_variance"],
            ["nugget"],
        ),
        (
            {"nugget": 0.2},
            {},
            ["inverse_range", "noise_variance", "discrepancy_variance"],
            ["inverse_range"],
        ),
        (
            {"variance": 0.45},
            {},
            ["inverse_range", "nugget", "noise_variance"],
            ["inverse_range", "nugget"],
        ),
        ({"variance": 0.45}, {"noise_sd": 0.3}, ["inverse_range"], ["inverse_range"]),
        (
            {"variance": 0.45},
            {"noise_prior": (2, 1)},
            ["inverse_range", "noise_variance", "nugget"],
            ["inverse_range", "noise_variance"],
        ),
    ],
)
def test_values_held_fixed(process, source, names, free):
    model = bayarri(ct.SGaSP(**process), **source)
    assert model.parameter_names == ["rate", *names, "trend"]
    full = {"rate": 2.5, "inverse_range": 1.5, "nugget": 0.2, "noise_variance": 0.09}
    given = {
        name: full[name]
        for name in ["rate", *free] + ["noise_variance"] * ("variance" not in process)
    }
    assert model.log_likelihood(given).item() == pytest.approx(
        bayarri().log_likelihood(full).item(), rel=1e-10
    )
    assert list(ct.sample(model, 200).draws) == model.parameter_names


def test_replicates_as_rows_columns_or_lists_are_one_model():
    data = table("bayarri2007")
    x, wide = data.x[::3], data.y.to_numpy().reshape(10, 3).copy()
    wide[2, 0] = wide[5, 1:] = np.nan
    long = np.isfinite(wide.ravel())
    forms = [
        (data.x[long], data.y[long]),
        (x, wide),
        (x, [list(row[np.isfinite(row)]) for row in wide]),
    ]
    values = {"rate": 2.5, "inverse_range": 1.0, "nugget": 0.2}
    found = [
        ct.Calibration(ct.Source(*form, ct.problems.decay), {"rate": (0, 9)})
        .log_likelihood(values)
        .item()
        for form in forms
    ]
    assert found == pytest.approx([found[0]] * 3, rel=1e-12)


class Unbatched(gpytorch.kernels.Kernel):
    has_lengthscale = True

    def forward(self, x1, x2, diag=False, **params):
        matrix = torch.exp(-0.5 * (x1 - x2.T) ** 2 / self.lengthscale[0, 0] ** 2)
        return matrix.diagonal() if diag else matrix


@pytest.mark.parametrize("kernel", [gpytorch.kernels.RBFKernel(), Unbatched()])
def test_a_users_kernel_gives_the_dense_likelihood(kernel):
    data, beta = table("bayarri2007"), np.array([0.7, 2.0, 3.1])
    x, residual = data[["x"]].to_numpy(), (data.y - 5 * np.exp(-2.5 * data.x)).to_numpy()
    found = bayarri(ct.SGaSP(kernel=kernel, lambda_z=5)).log_likelihood(
        {"rate": 2.5, "inverse_range": beta, "nugget": 0.2, "noise_variance": 0.1}
    )
    for value, b in zip(found, beta, strict=True):
        k = dense.scaled(lambda u, v, b=b: np.exp(-0.5 * (b * (u - v.T)) ** 2), x[::3], 5)
        assert value.item() == pytest.approx(
            dense.log_likelihood(0.5 * k(x, x) + 0.1 * np.eye(30), np.ones((30, 1)), residual),
            rel=1e-9,
        )


def test_a_users_kernel_has_its_parameters_inferred():
    x = np.linspace(0, 6, 40)
    y = 0.3 * x**2 + np.sin(2 * np.pi * x / 1.5) + 0.05 * np.random.default_rng(0).normal(size=40)
    kernel = gpytorch.kernels.PeriodicKernel(
        period_length_prior=gpytorch.priors.UniformPrior(1.0, 2.2)
    )
    kernel.raw_lengthscale.requires_grad_(False)
    before = kernel.period_length.item()
    posterior = ct.sample(
        ct.Calibration(ct.Source(x, y, line), {"a": (0, 1)}, ct.GaSP(kernel=kernel)), 400
    )
    low, high = np.quantile(posterior.draws["period_length"], [0.0005, 0.9995])
    assert 1.47 < low < 1.5 < high < 1.53
    assert kernel.period_length.item() == before and "inverse_range" not in posterior.draws
