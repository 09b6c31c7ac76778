"""Ways to state θ, and to hand it to a simulator."""

import numpy as np
import pytest
import torch
from scipy import stats

import calib_torch as ct
from tests.cases import assert_quantiles, grid_quantiles

X = np.linspace(0.1, 3, 20)
Y = 5 * np.exp(-1.7 * X) + np.random.default_rng(0).normal(0, 0.3, 20)
RANGES = {"a": (0, 10), "k": (0, 5)}
A, K = np.meshgrid(np.linspace(2, 9, 1400), np.linspace(0.5, 4, 1400), indexing="ij")


def decay(x, theta):
    return theta[0] * torch.exp(-theta[1] * x[:, 0])


def model(simulator=decay, theta=RANGES, discrepancy=None, **options):
    return ct.Calibration(ct.Source(X, Y, simulator), theta, discrepancy, **options)


def log_posterior(a, k):
    """With the noise variance integrated out under 1/σ²."""
    return -10 * np.log(sum((y - a * np.exp(-k * x)) ** 2 for x, y in zip(X, Y, strict=True)))


def test_a_fixed_parameter_reaches_the_simulator_and_is_not_sampled(tmp_path):
    posterior = ct.sample(model(theta={"a": 5, "k": (0, 5)}))
    assert list(posterior.draws) == ["k", "noise_variance"] and posterior.theta_names == ["k"]
    assert_quantiles(posterior, "k", grid_quantiles(K[0], log_posterior(5, K[0])))
    loaded = ct.load(posterior.save(tmp_path / "p.nc"), decay)
    assert loaded.fixed == {"a": 5.0} and loaded.predict([0.0]).simulator.mean == pytest.approx(5)
    ct.write_report(loaded, tmp_path / "report.html")
    assert "a = 5" in (tmp_path / "report.html").read_text("utf-8")


def test_with_all_of_theta_fixed_the_discrepancy_is_still_inferred(tmp_path):
    theta = {"a": 4.0, "k": 1.0}
    posterior = ct.sample(model(theta=theta, discrepancy=ct.GaSP()), 200)
    assert posterior.theta_names == [] and posterior.predict([0.7]).discrepancy.mean < 0
    ct.write_report(posterior, tmp_path / "report.html")
    with pytest.raises(ct.InputError, match="nothing to infer"):
        model(theta=theta)


def test_designs_follow_priors_and_hold_numbers_fixed():
    theta = {"a": 5.0, "k": ct.priors.LogUniform(0.1, 10), "g": torch.distributions.Gamma(2.0, 1.0)}
    design = ct.latin_hypercube(theta, 10)
    assert (design.a == 5).all() and sorted(np.floor(5 * np.log10(design.k))) == [*range(-5, 5)]
    assert np.sort(stats.gamma(2).cdf(design.g)) == pytest.approx(np.arange(0.05, 1, 0.1), abs=0.06)
    normals = {"u": stats.norm(0, 1), "c": 3, "v": stats.norm(0, 2)}
    indices = ct.sobol(lambda x, theta: theta.sum()[None], normals)
    assert (indices.total_lower <= [0.2, 0, 0.8]).all() and indices.total["c"] == 0
    assert indices.total.tolist() == pytest.approx([0.2, 0, 0.8], abs=0.02)
