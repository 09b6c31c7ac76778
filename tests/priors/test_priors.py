import numpy as np
import pyro.distributions
import pytest
import torch
from scipy import integrate, stats
from torch import distributions

import calib_torch as ct
from calib_torch.priors.space import Parameter, ParameterSpace
from tests import dense
from tests.cases import POINTWISE, Z, assert_quantiles, bayarri, grid_quantiles, table

CPU = torch.device("cpu")


def test_jointly_robust_is_normalised_with_the_right_moments():
    prior = ct.priors.JointlyRobustPrior(a=0.7, b=1.6).distribution([0.0, 1.0, 2.5, 4.0])
    logs = np.linspace(-22, 4.5, 500)
    grid = np.exp(np.stack(np.meshgrid(logs, logs, indexing="ij"), -1))
    mass = (
        prior.log_prob(torch.tensor(grid)).exp().numpy() * grid.prod(-1) * (logs[1] - logs[0]) ** 2
    )
    mean = np.einsum("ij,ijk", mass, grid)
    assert mass.sum() == pytest.approx(1, abs=1e-7)
    np.testing.assert_allclose(prior.mean, mean, rtol=1e-6)
    np.testing.assert_allclose(
        prior.variance, np.einsum("ij,ijk", mass, grid**2) - mean**2, rtol=1e-6
    )


def test_jointly_robust_draws_have_its_moments():
    prior = ct.priors.JointlyRobustPrior().distribution(
        np.random.default_rng(0).random((20, 3)) * [1, 10, 100]
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = prior.sample((100_000,))
    for values, expected in ((draws, prior.mean), ((draws - prior.mean) ** 2, prior.variance)):
        assert ((values.mean(0) - expected).abs() < Z * values.std(0) / len(draws) ** 0.5).all()


def test_an_improper_power_is_refused():
    with pytest.raises(ct.InputError, match="improper"):
        bayarri(ct.GaSP(prior=ct.priors.JointlyRobustPrior(a=-2)))


@pytest.mark.parametrize("case", POINTWISE["emulator"]["cases"])
def test_reference_prior_matches_robustgasp(case):
    data = POINTWISE["likelihood"]
    design = (
        ct.emulate(data["x"], data["residual"], nugget=case["nugget"], prior="reference")
        ._surface(CPU)
        .design
    )
    named = zip(
        ["inverse_range_1", "inverse_range_2", "nugget"],
        [*data["inverse_range"], case["nugget"]],
        strict=True,
    )
    values = {name: torch.tensor([value], dtype=torch.float64) for name, value in named}
    assert design.log_prior(values).item() == pytest.approx(case["log_reference_prior"], abs=1e-8)


def test_reference_prior_with_replicates_is_the_fisher_information_of_all_rows():
    x, beta, nugget = table("bayarri2007")[["x"]].to_numpy(), 1.3, 0.2
    covariance = dense.kernel([beta])(x, x) + nugget * np.eye(30)
    precision = np.linalg.inv(covariance)
    projection = precision - np.outer(precision.sum(0), precision.sum(0)) / precision.sum()
    slope = (dense.kernel([beta + 1e-6])(x, x) - dense.kernel([beta - 1e-6])(x, x)) / 2e-6
    w = [part @ projection for part in (covariance, slope, np.eye(30))]
    expected = np.linalg.slogdet([[np.trace(a @ b) for a in w] for b in w])[1] / 2
    values = {
        k: torch.tensor([v], dtype=torch.float64)
        for k, v in {"rate": 1, "inverse_range": beta, "nugget": nugget}.items()
    }
    assert bayarri(ct.GaSP(prior="reference")).density.likelihood.log_prior(
        values
    ).item() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    "parameter",
    [
        Parameter("p", None, (-3.0, 7.0)),
        Parameter("p", distributions.Normal(1e6, 1e-1), (-np.inf, np.inf)),
        Parameter("p", distributions.Gamma(2.0, 30.0)),
        Parameter("p", distributions.Beta(0.7, 3.0)),
        Parameter("p", pyro.distributions.InverseGamma(3.0, 2.0)),
        Parameter("p", distributions.Uniform(2.0, 5.0)),
    ],
)
def test_each_prior_integrates_to_one_in_the_sampled_space(parameter):
    z = torch.linspace(-25, 25, 20_001, dtype=torch.float64)
    density = ParameterSpace([parameter], CPU)(z[:, None])[1].nan_to_num(-np.inf).exp()
    assert integrate.trapezoid(density, z) == pytest.approx(1, abs=1e-5)


@pytest.mark.parametrize(
    ("prior", "log_pdf"),
    [
        (distributions.Normal(2.0, 0.3), stats.norm(2, 0.3).logpdf),
        (pyro.distributions.LogNormal(0.0, 0.5), stats.lognorm(0.5).logpdf),
    ],
)
def test_a_prior_on_theta_gives_the_quadrature_posterior(prior, log_pdf):
    data, grid = table("bayarri2007"), np.linspace(0.5, 6, 2000)
    residuals = data.y.to_numpy() - 5 * np.exp(-grid[:, None] * data.x.to_numpy())
    expected = grid_quantiles(grid, log_pdf(grid) - 29 / 2 * np.log(residuals.var(1)))
    assert_quantiles(ct.sample(bayarri(None, prior)), "rate", expected)


def test_a_vector_prior_reaches_the_simulator_in_order():
    x = np.linspace(0, 1, 12)
    y, design = 1 + 2 * x + 0.1 * np.cos(40 * x), np.stack([np.ones(12), x], 1)
    covariance = np.array([[1, 0.8], [0.8, 2]])
    prior = distributions.MultivariateNormal(torch.zeros(2), torch.tensor(covariance).float())
    source = ct.Source(x, y, lambda x, theta: theta[0] + theta[1] * x[:, 0], noise_sd=0.5)
    posterior = ct.sample(ct.Calibration(source, {"c": prior}, None))
    exact = np.linalg.inv(np.linalg.inv(covariance) + design.T @ design / 0.25)
    for index, mean in enumerate(exact @ design.T @ y / 0.25):
        expected = stats.norm(mean, exact[index, index] ** 0.5).ppf([0.025, 0.25, 0.5, 0.75, 0.975])
        assert_quantiles(posterior, f"c_{index + 1}", expected)


def test_independent_priors_and_an_inferred_lambda_match_quadrature():
    prior = ct.priors.IndependentPrior(nugget=distributions.Gamma(2.0, 8.0))
    process = ct.SGaSP(lambda_z=distributions.LogNormal(2.0, 1.0), inverse_range=2.0, prior=prior)
    model = bayarri(process, (1, 6))
    axes = np.linspace(1.025, 5.975, 100), np.linspace(-7, 1.5, 45), np.linspace(-3, 7.5, 45)
    rate, log_nugget, log_lambda = (part.ravel() for part in np.meshgrid(*axes, indexing="ij"))
    density = model.log_likelihood(
        {"rate": rate, "nugget": np.exp(log_nugget), "lambda_z": np.exp(log_lambda)}
    ).numpy()
    density += stats.loggamma(2, loc=-np.log(8)).logpdf(log_nugget) + stats.norm(2, 1).logpdf(
        log_lambda
    )
    mass, posterior = np.exp(density - density.max()).reshape(100, 45, 45), ct.sample(model)
    assert_quantiles(posterior, "rate", grid_quantiles(axes[0], np.log(mass.sum((1, 2)))))
    assert_quantiles(posterior, "nugget", np.exp(grid_quantiles(axes[1], np.log(mass.sum((0, 2))))))
    assert_quantiles(
        posterior, "lambda_z", np.exp(grid_quantiles(axes[2], np.log(mass.sum((0, 1)))))
    )
