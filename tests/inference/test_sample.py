from dataclasses import replace

import gpytorch
import numpy as np
import pyro
import pytest
import torch
from scipy import stats

import calib_torch as ct
from calib_torch.inference.effort import plan
from tests.cases import (
    LEVELS,
    MULTIPLE,
    POSTERIORS,
    Z,
    assert_quantiles,
    bayarri,
    effective_size,
    five_sources,
    grid_quantiles,
    sine30,
    slow,
    table,
)

BAYARRI = {
    "bayarri_none": None,
    "bayarri_gasp": ct.GaSP(),
    "bayarri_sgasp": ct.SGaSP(),
    "bayarri_sgasp_lambda_5": ct.SGaSP(lambda_z=5),
}


@pytest.mark.parametrize(
    "case", ["bayarri_none", "bayarri_sgasp", *slow("bayarri_gasp", "bayarri_sgasp_lambda_5")]
)
def test_bayarri_matches_quadrature_over_ten_seeds(case):
    reference, x = POSTERIORS[case], np.linspace(0, 5, 200)
    posteriors = [ct.sample(bayarri(BAYARRI[case]), seed=seed) for seed in range(10)]
    assert_quantiles(posteriors, "rate", reference["theta"], rounding=5e-5)
    truth, scores = 3.5 * np.exp(-1.7 * x) + 1.5, []
    for posterior in posteriors:
        summary, prediction = posterior.summary(), posterior.predict(x)
        assert (
            summary.r_hat.max() <= 1.01 and summary[["ess_bulk", "ess_tail"]].min(axis=None) >= 2000
        )
        reality = prediction.reality.score(truth)
        scores.append(
            [
                prediction.simulator_plus_trend.score(truth)["rmse"],
                reality["rmse"],
                reality["band_length"],
                reality["coverage"],
            ]
        )
    expected = [
        reference[key]
        for key in ("rmse_simulator_plus_trend", "rmse_reality", "mean_length_95", "coverage_95")
    ]
    # The standard error comes from the seeds. The reference has four digits, and coverage moves in
    # steps of 1/200.
    allowed = stats.t.isf(5e-5, 9) * stats.sem(scores) + [5e-5, 5e-5, 5e-5, 0.005]
    assert (np.abs(np.mean(scores, 0) - expected) <= allowed).all(), (np.mean(scores, 0), allowed)


@pytest.mark.slow
def test_sine30_finds_its_narrow_mode_over_ten_seeds():
    assert_quantiles(
        [ct.sample(sine30(), seed=seed) for seed in range(10)],
        "theta",
        POSTERIORS["sine30_sgasp"]["theta"],
        rounding=5e-5,
    )


def two_valleys(theta, ratio):
    """A slope of 2 at θ = 2, and again at θ = 8, where it passes `ratio` times as fast."""
    return 2 + torch.where(theta < 5, theta - 2, ratio * (theta - 8))


@pytest.mark.parametrize(
    ("ratio", "method"), [(4, "population"), (40, "population"), (4, "hmc"), *slow((4, "nuts"))]
)
def test_two_modes_of_unequal_width_get_their_masses(ratio, method):
    x = np.linspace(0.1, 1, 15)
    y = 2 * x + 0.2 * np.random.default_rng(0).normal(size=15)
    grid = np.linspace(0, 10, 400_001)
    slopes = two_valleys(torch.tensor(grid), ratio).numpy()
    mass = (y @ y - 2 * slopes * (x @ y) + slopes**2 * (x @ x)) ** -7.5
    share = mass[grid < 5].sum() / mass.sum()
    model = ct.Calibration(
        ct.Source(x, y, lambda x, theta: two_valleys(theta[0], ratio) * x[:, 0]),
        {"t": (0, 10)},
        None,
    )
    posteriors = [
        ct.sample(model, seed=seed, method=method)
        for seed in range(10 if method == "population" else 1)
    ]
    assert_quantiles(posteriors, "t", [5.0, *grid_quantiles(grid, np.log(mass))], [share, *LEVELS])
    if method == "hmc":
        assert posteriors[0].modes["relative_mass"].tolist() == pytest.approx(
            [1, 1 / ratio], rel=0.05
        )


@pytest.mark.parametrize(
    ("scale_x", "shift_x", "scale_y", "shift_y"),
    [
        (1e6, 0, 1e-6, 0),
        (1e-6, 0, 1e6, 0),
        (1, 1e6, 1, -1e6),
        (1, -1e6, 1, 1e6),
        (1, 1e-6, 1, 1e-6),
    ],
)
def test_units_do_not_change_the_posterior(posterior, scale_x, shift_x, scale_y, shift_y):
    data = table("bayarri2007")
    source = ct.Source(
        scale_x * data.x + shift_x,
        scale_y * data.y + shift_y,
        lambda x, theta: scale_y * ct.problems.decay((x - shift_x) / scale_x, theta),
        trend="constant",
    )
    moved = ct.sample(ct.Calibration(source, {"rate": (0, 50)}))
    np.testing.assert_allclose(moved.draws["rate"], posterior.draws["rate"], rtol=1e-4)
    x = np.array([0.5, 2.0, 4.0])
    band = (np.array(moved.predict(scale_x * x + shift_x).reality.interval()) - shift_y) / scale_y
    np.testing.assert_allclose(band, posterior.predict(x).reality.interval(), rtol=1e-4)


def test_trend_and_noise_are_drawn_from_their_exact_laws():
    random = np.random.default_rng(0)
    x = random.random(14) + 2
    y, design = 1 + 3 * x + random.normal(size=14), np.c_[np.ones(14), x]
    model = ct.Calibration(
        ct.Source(x, y, lambda x, theta: 0 * x[:, 0], trend="linear"), {"idle": (0, 1)}, None
    )
    with pytest.warns(ct.CalibrationWarning, match="nothing about idle"):
        posterior = ct.sample(model, 8000)
    best, (squares,), *_ = np.linalg.lstsq(design, y)
    scale = squares / 12 * np.linalg.inv(design.T @ design)
    assert_quantiles(posterior, "noise_variance", stats.invgamma(6, scale=squares / 2).ppf(LEVELS))
    # The coefficients are strongly correlated, so this sum tests their covariance.
    posterior.draws["trend_1"] = posterior.draws["trend_1"] + 2.5 * posterior.draws["trend_2"]
    for name, row in (("trend_1", np.array([1, 2.5])), ("trend_2", np.array([0, 1]))):
        assert_quantiles(
            posterior, name, stats.t(12, row @ best, np.sqrt(row @ scale @ row)).ppf(LEVELS)
        )


def test_one_seed_gives_one_result_and_leaves_global_generators_alone(posterior):
    state = torch.get_rng_state()
    again, other = ct.sample(bayarri(), seed=0), ct.sample(bayarri(), seed=1)
    assert all(np.array_equal(again.draws[name], draws) for name, draws in posterior.draws.items())
    assert other.draws["rate"][0, 0] != again.draws["rate"][0, 0] and torch.equal(
        state, torch.get_rng_state()
    )


def test_a_spent_budget_warns_with_the_parameter_and_the_remedy():
    with pytest.warns(
        ct.ConvergenceWarning,
        match=r"did not converge.*(rate|nugget|range|variance|trend) \(R-hat.*max_evaluations",
    ):
        posterior = ct.sample(bayarri(), 100_000, max_evaluations=12_000)
    assert not posterior.converged and posterior.info["evaluations"] <= 12_000


def test_failures_of_the_simulator_are_rejected_and_counted():
    def partial(x, theta):
        return ct.problems.decay(x, theta) + 0 * torch.log(3 - theta[0])

    with pytest.warns(ct.CalibrationWarning, match=r"not finite at [\d,]+ of"):
        posterior = ct.sample(bayarri(None, simulator=partial))
    grid = np.linspace(0.5, 3, 3000)
    assert_quantiles(
        posterior,
        "rate",
        grid_quantiles(grid, bayarri(None).log_likelihood({"rate": grid}).numpy()),
    )
    assert (
        posterior.info["rejections"]["simulator"] > 3000
        and posterior.info["rejections"]["factorisation"] == 0
    )


class Indefinite(gpytorch.kernels.RBFKernel):
    """Not a valid kernel once its lengthscale passes 1."""

    def forward(self, x1, x2, **params):
        return super().forward(x1, x2, **params) * torch.where(self.lengthscale > 1, -1e9, 1)


def test_failed_factorisations_are_rejected_and_counted():
    with pytest.warns(ct.CalibrationWarning, match="could not be factorised"):
        posterior = ct.sample(bayarri(ct.GaSP(kernel=Indefinite())), 400)
    assert posterior.info["rejections"]["factorisation"] > 0 and posterior.converged
    assert posterior.draws["inverse_range"].min() >= 1


def branching(x, theta):
    return 5 * torch.exp(-theta[0] * x[:, 0]) if theta[0] > 0 else 0 * x[:, 0]


def detached(x, theta):
    return 5 * torch.exp(-(0.5 * theta[0] + 0.5 * theta[0].item()) * x[:, 0])


@pytest.mark.filterwarnings("ignore:Converting a tensor")
@pytest.mark.parametrize(
    ("simulator", "method"),
    [
        (branching, "auto"),
        *slow((ct.problems.decay, "nuts"), (ct.problems.decay, "hmc"), (detached, "hmc")),
    ],
)
def test_other_methods_and_simulators_that_vmap_refuses(simulator, method):
    model = bayarri(simulator=simulator)
    assert model.sources[0].simulator.differentiable == (simulator is not detached)
    assert_quantiles(
        ct.sample(model, 300, method=method), "rate", POSTERIORS["bayarri_sgasp"]["theta"]
    )


@pytest.mark.slow
def test_hmc_on_exact_gradients_when_the_surrogate_is_poor(monkeypatch):
    monkeypatch.setattr("calib_torch.inference.hmc._LEAST_SURROGATE_ACCEPTANCE", 2)
    posterior = ct.sample(bayarri(), 300, method="hmc")
    assert posterior.info["gradient"] == "exact"
    assert_quantiles(posterior, "rate", POSTERIORS["bayarri_sgasp"]["theta"])


def test_hmc_takes_over_when_the_populations_trial_fails(monkeypatch):
    monkeypatch.setattr("calib_torch.inference.effort._MOST_FOR_POPULATION", 0)
    assert ct.sample(bayarri(None), 100).info["method"] == "population"
    monkeypatch.setattr("calib_torch.inference.tempering._KEPT_PER_STAGE", 2.0)  # it never heats
    monkeypatch.setattr("calib_torch.inference.regions.Regions._search", lambda *_: [])
    monkeypatch.setattr("calib_torch.inference.effort._TRIAL_EVALUATIONS", 0)
    posterior = ct.sample(bayarri(None), 100, population=16)
    assert posterior.info["method"] == "hmc" and posterior.converged
    assert_quantiles(posterior, "rate", POSTERIORS["bayarri_none"]["theta"])


def test_a_trial_that_is_on_its_way_goes_on(monkeypatch):
    monkeypatch.setattr("calib_torch.inference.effort._MOST_FOR_POPULATION", 0)
    monkeypatch.setattr(
        "calib_torch.inference.sample.plan",
        lambda *arguments: [
            (name, replace(effort, max_evaluations=12_000)) for name, effort in plan(*arguments)
        ],
    )
    posterior = ct.sample(bayarri(), 8000)
    assert posterior.info["method"] == "population" and posterior.info["evaluations"] > 12_000
    assert_quantiles(posterior, "rate", POSTERIORS["bayarri_sgasp"]["theta"])


def test_optimising_to_the_modes_in_place_of_tempering(monkeypatch):
    monkeypatch.setattr("calib_torch.inference.sample._MOST_FOR_TEMPERING", 0)
    posteriors = [ct.sample(sine30(), seed=seed) for seed in range(3)]
    assert_quantiles(posteriors, "theta", POSTERIORS["sine30_sgasp"]["theta"])
    assert posteriors[0].modes["theta"][0] == pytest.approx(31.24, abs=0.05)


def test_a_budget_that_the_search_uses_up_gives_draws_and_a_warning(monkeypatch):
    monkeypatch.setattr("calib_torch.inference.sample._MOST_FOR_TEMPERING", 0)
    with pytest.warns(ct.ConvergenceWarning, match="max_evaluations"):
        posterior = ct.sample(sine30(), max_evaluations=300)
    assert not posterior.converged and np.isfinite(posterior.draws["theta"]).all()


@pytest.mark.slow
def test_the_pyro_model_serves_a_users_own_inference():
    model = bayarri(None)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model.pyro_model), 300, 100, disable_progbar=True)
        mcmc.run()
    rate = pyro.infer.Predictive(model.pyro_model, mcmc.get_samples())()["rate"].flatten()
    size = pyro.ops.stats.effective_sample_size(rate[None]).item()
    assert (
        abs((rate < POSTERIORS["bayarri_none"]["theta"][2]).double().mean() - 0.5)
        < Z * 0.5 / size**0.5
    )


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_five_sources_match_the_reference(seed):
    posterior, reference = ct.sample(five_sources(), seed=seed), MULTIPLE["five_sources_sgasp"]
    assert posterior.info["method"] == "hmc" and posterior.summary().r_hat.max() <= 1.01
    expected = {
        "theta": reference["theta"],
        "inverse_range": np.exp(reference["shared_log_inverse_range"][0]),
        "discrepancy_variance": np.exp(reference["shared_log_variance"]),
    }
    for name, quantiles in expected.items():
        assert_quantiles(posterior, name, quantiles, reference_ess=reference["smallest_ess"])
    x = np.linspace(0, 1, 100)
    common, own = posterior.predict(x, draws=100), posterior.predict(x, "3", draws=100)
    np.testing.assert_allclose(common.reality.mean, own.observation.mean - own.bias.mean)
    with pytest.raises(ct.InputError, match="one source"):
        _ = common.bias


@pytest.mark.slow
def test_several_sources_without_gradients_agree_with_the_population():
    data = table("five_sources").query("source <= 2").iloc[::5]

    def model(simulator):
        return ct.Calibration(
            [ct.Source(g.x, g.y, simulator, bias=ct.GaSP()) for _, g in data.groupby("source")],
            {"theta": (-3, 9)},
        )

    blind = ct.sample(model(ct.BlackBox(lambda x, theta: np.sin(theta[0] * x[:, 0]))), 200)
    population = ct.sample(model(ct.problems.sine), 1000, method="population")
    assert blind.info["method"] == "hmc"
    for name in ("theta", "discrepancy_variance", "source_1.nugget"):
        assert_quantiles(
            blind,
            name,
            np.quantile(population.draws[name], LEVELS),
            reference_ess=effective_size(population, name),
        )
