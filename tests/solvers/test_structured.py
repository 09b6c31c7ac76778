import numpy as np
import pytest
import torch

import calib_torch as ct
from calib_torch.solvers import choose
from calib_torch.solvers.dense import Cholesky
from tests.cases import at_values


def wave(x, theta):
    return torch.sin(theta[0] * x[:, 0])


def everything(x, y, weights, process, values, new):
    """The solver's name, and the likelihood, its gradient in logs, and predictions."""
    model = ct.Calibration(
        ct.Source(x, y, wave, trend="linear", weights=weights), {"a": (0, 9)}, process
    )
    leaves = {
        name: torch.tensor(value, dtype=torch.float64, requires_grad=True)
        for name, value in values.items()
    }
    likelihood = model.log_likelihood(leaves)
    slopes = [
        slope.item() * value
        for slope, value in zip(
            torch.autograd.grad(likelihood, list(leaves.values())), values.values(), strict=True
        )
    ]
    fit = at_values(model, dict.fromkeys(model.parameter_names, 0.3) | values)
    parts = [fit.predict(at).discrepancy for at in (new, x)]
    paths = fit.predict(new[5:9]).discrepancy.sample(1) if values["nugget"] >= 0.1 else []
    numbers = [
        likelihood.item(),
        slopes,
        *(part.mean for part in parts),
        *(part.sd**2 for part in parts),
        np.ravel(paths),
    ]
    return type(model.density.likelihood.submodels[0].covariance.solver).__name__, np.hstack(
        numbers
    )


@pytest.mark.parametrize("process", [ct.GaSP, ct.SGaSP])
@pytest.mark.parametrize("kernel", ["matern_5_2", "matern_3_2", "exponential"])
@pytest.mark.parametrize(("beta", "nugget"), [(5.0, 0.1), (1e-3, 1e-4), (1e4, 0.01), (1.0, 1e-4)])
@pytest.mark.parametrize("shape", [(131,), (9, 11), (5, 4, 6)])
def test_structured_solvers_equal_the_dense_one(monkeypatch, process, kernel, beta, nugget, shape):
    random = np.random.default_rng(len(shape))
    axes = [random.random(size) for size in shape]
    axes[0][1:3] = axes[0][0] + np.array([1e-13, 1e-7])
    x = random.permutation(np.stack(np.meshgrid(*axes), -1).reshape(-1, len(shape)))
    y = np.sin(5 * x.sum(1)) + 0.1 * random.normal(size=len(x))
    weights = random.uniform(0.5, 2, len(x)) if len(shape) == 1 else None
    names = (
        ["inverse_range"]
        if len(shape) == 1
        else [f"inverse_range_{i + 1}" for i in range(len(shape))]
    )
    values = {"a": 3.0, "nugget": nugget} | {name: beta * (1 + i) for i, name in enumerate(names)}
    arguments = (
        x,
        y,
        weights,
        process(kernel=kernel),
        values,
        np.concatenate([x[:3], random.uniform(-0.3, 1.3, (20, len(shape)))]),
    )
    name, fast = everything(*arguments)
    monkeypatch.setattr(choose, "_ALWAYS_DENSE", np.inf)
    other, slow = everything(*arguments)
    assert (name, other) == (
        "StateSpaceSolver" if len(shape) == 1 else "KroneckerSolver",
        "DenseSolver",
    )
    np.testing.assert_allclose(fast, slow, rtol=1e-8, atol=1e-8)


def test_structure_that_does_not_hold_gets_the_dense_solver():
    random = np.random.default_rng(0)
    grid = np.stack(np.meshgrid(range(10), range(10)), -1).reshape(-1, 2)
    cases = [
        (grid[1:], None, "matern_5_2"),
        (grid, random.uniform(1, 2, 100), "matern_5_2"),
        (random.random(100), None, "pow_exp"),
    ]
    for x, weights, kernel in cases:
        model = ct.Calibration(
            ct.Source(x, random.random(len(x)), wave, weights=weights),
            {"a": (0, 1)},
            ct.SGaSP(kernel=kernel),
        )
        assert (
            type(model.density.likelihood.submodels[0].covariance.solver).__name__ == "DenseSolver"
        )


def test_a_long_series_matches_the_closed_form_of_an_ornstein_uhlenbeck_process():
    random = np.random.default_rng(0)
    x = np.sort(random.random(100_000)) * 1e4
    y, decay = random.normal(size=len(x)) * 0.01, np.exp(-2 * np.diff(x))
    variances = np.r_[1, 1 - decay**2]
    expected = (
        -(
            np.log(2 * np.pi * variances) + np.r_[y[0], y[1:] - decay * y[:-1]] ** 2 / variances
        ).sum()
        / 2
    )
    source = ct.Source(x, y, wave, noise_sd=1e-9)
    model = ct.Calibration(
        source, {"a": (-1, 1)}, ct.GaSP(kernel="exponential", inverse_range=2.0, variance=1.0)
    )
    assert model.log_likelihood({"a": 0.0}).item() == pytest.approx(expected, rel=1e-8)


def test_cholesky_gradients_and_failures():
    root = torch.tensor(np.random.default_rng(0).normal(size=(2, 4, 4)), requires_grad=True)

    def outputs(root):
        factor = Cholesky(root @ root.mT + torch.eye(4))
        return factor.logdet, factor.solve(root[..., :2]), factor.inverse()

    assert torch.autograd.gradcheck(outputs, root)
    logdet = Cholesky(
        torch.stack([2 * torch.eye(3), -torch.eye(3), torch.eye(3) * torch.nan]).double()
    ).logdet
    assert logdet[0].item() == pytest.approx(3 * np.log(2)) and logdet[1:].isnan().all()
