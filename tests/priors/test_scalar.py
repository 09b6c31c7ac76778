import numpy as np
import pytest
import torch
from scipy import stats
from torch.distributions import Gamma, Normal, StudentT

import calib_torch as ct
from calib_torch.priors.scalar import as_prior
from tests.cases import assert_quantiles, bayarri, grid_quantiles

CASES = {
    "log-uniform": (ct.priors.LogUniform(1e-5, 1e3), stats.loguniform(1e-5, 1e3)),
    "normal": (ct.priors.Truncated(Normal(1.0, 0.5), low=0), stats.truncnorm(-2, np.inf, 1, 0.5)),
    "far tail": (ct.priors.Truncated(Normal(-8.0, 2.0), 2, 9), stats.truncnorm(5, 8.5, -8, 2)),
    "without a cdf": (ct.priors.Truncated(StudentT(1.0), low=0), stats.halfcauchy()),
    "without an inverse": (ct.priors.Truncated(Gamma(1.0, 1.0), high=3), stats.truncexpon(3)),
    "SciPy": (stats.lognorm(0.1, scale=2), stats.lognorm(0.1, scale=2)),
    "SciPy, cut": (ct.priors.Truncated(stats.norm(0, 2), 0), stats.halfnorm(scale=2)),
}


@pytest.mark.parametrize(("prior", "reference"), CASES.values(), ids=CASES)
def test_density_slope_and_draws(prior, reference):
    prior, points = as_prior(prior), reference.ppf([0.01, 0.3, 0.9])
    leaf = torch.tensor(points, requires_grad=True)
    density = prior.log_prob(leaf)
    np.testing.assert_allclose(density.detach(), reference.logpdf(points), atol=1e-7)
    rise = reference.logpdf(points * (1 + 1e-6)) - reference.logpdf(points * (1 - 1e-6))
    np.testing.assert_allclose(
        torch.autograd.grad(density.sum(), leaf)[0], rise / 2e-6 / points, 1e-5, 1e-6
    )
    assert prior.log_prob(torch.tensor([-1.0], dtype=torch.float64)) == -np.inf
    with torch.random.fork_rng():
        torch.manual_seed(0)
        assert stats.kstest(prior.sample((4000,)), reference.cdf).pvalue > 1e-5


@pytest.mark.parametrize("name", ["log-uniform", "normal", "SciPy"])
def test_the_posterior_against_quadrature(name):
    (prior, reference), grid = CASES[name], np.linspace(0.5, 12, 8000)
    density = bayarri(None).log_likelihood({"rate": grid}).numpy() + reference.logpdf(grid)
    model = bayarri(None, prior)
    assert_quantiles(ct.sample(model), "rate", grid_quantiles(grid, density))
    assert ct.optimize(model, "map", starts=2).values["rate"] == pytest.approx(
        grid[density.argmax()], abs=2e-3
    )


def test_scipy_serves_for_every_other_prior_too():
    prior = stats.gamma(2.0)
    process = ct.SGaSP(lambda_z=prior, prior=ct.priors.IndependentPrior([prior], prior))
    same = Gamma(2.0, 1.0)
    twin = ct.SGaSP(lambda_z=same, prior=ct.priors.IndependentPrior(same, same))
    found, expected = (ct.optimize(bayarri(p), "map", starts=2).values for p in (process, twin))
    assert found == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ct.priors.LogUniform(0, 1), "> 0"),
        (lambda: ct.priors.LogUniform(2, 1), "reversed"),
        (lambda: ct.priors.Truncated(Normal(0.0, 1.0), low=20), "almost no mass"),
        (lambda: ct.priors.Truncated(Gamma(1.0, 1.0), high=-1), "almost no mass"),
        (lambda: ct.priors.Truncated((0, 1)), "distribution of one number"),
        (lambda: bayarri(theta=stats.poisson(2)), "discrete"),
        (lambda: bayarri(theta=stats.norm), "frozen"),
        (lambda: bayarri(theta=stats.norm(0, -1)), "not valid"),
    ],
)
def test_bad_priors(make, message):
    with pytest.raises(ct.InputError, match=message):
        make()
