"""NumPyro's NUTS on the collapsed S-GaSP density of one source with one input, written in JAX."""

from collections.abc import Callable
from typing import Any

import numpy as np

import calib_torch as ct

from .case import timed

_WARM_UP, _DRAWS = 500, 4000


def numpyro_nuts(
    model: ct.Calibration, simulator: str, seed: int
) -> tuple[dict[str, np.ndarray], float, float]:
    """The draws, and the seconds of a run that compiles and of one that need not."""
    import jax
    from numpyro import distributions, factor, infer, sample

    jax.config.update("jax_enable_x64", True)
    log_density, (low, high) = _collapsed(model, simulator), next(iter(model.theta.values()))
    positive = distributions.ImproperUniform(distributions.constraints.positive, (), ())

    def posterior() -> None:
        theta = sample("theta", distributions.Uniform(low, high))
        factor("rest", log_density(theta, sample("beta", positive), sample("eta", positive)))

    chain = infer.MCMC(
        infer.NUTS(posterior), num_warmup=_WARM_UP, num_samples=_DRAWS, progress_bar=False
    )

    @jax.jit
    def run(key: Any) -> Any:
        chain.run(key)
        return chain.get_samples(group_by_chain=True)

    def finish() -> Any:
        return jax.block_until_ready(run(jax.random.PRNGKey(seed)))

    (draws, first), (_, second) = timed(finish), timed(finish)
    return {name: np.asarray(draws[name]) for name in ("theta", "beta", "eta")}, first, second


def _collapsed(model: ct.Calibration, simulator: str) -> Callable[..., Any]:
    """The likelihood without the trend and noise variance, times the jointly robust prior."""
    from jax import numpy as jnp
    from jax.scipy.linalg import solve_triangular

    source = model.sources[0]
    x, places, counts = np.unique(source.x[:, 0], return_inverse=True, return_counts=True)
    mean, rows, n = np.bincount(places, source.y) / counts, len(source.y), len(x)
    scatter, distances = np.sum((source.y - mean[places]) ** 2), np.abs(x[:, None] - x)
    simulate = {"bayarri": lambda t: 5 * jnp.exp(-t * x), "sine30": lambda t: jnp.sin(t * x)}[
        simulator
    ]

    def log_density(theta: Any, beta: Any, eta: Any) -> Any:
        d = np.sqrt(5) * beta * distances
        plain = (1 + d + d**2 / 3) * jnp.exp(-d)
        penalty = jnp.sqrt(rows * np.ptp(x) * beta / eta) / n
        scaled = jnp.linalg.solve(jnp.eye(n) + penalty * plain, plain)
        root = jnp.linalg.cholesky(scaled / eta + np.diag(1 / counts))
        residual = solve_triangular(root, mean - simulate(theta), lower=True)
        logdet, freedom = jnp.log(root.diagonal()).sum(), rows
        if source.trend == "constant":
            ones = solve_triangular(root, np.ones(n), lower=True)
            residual = residual - ones * (ones @ residual) / (ones @ ones)
            logdet, freedom = logdet + jnp.log(ones @ ones) / 2, rows - 1
        total = np.ptp(x) / n * beta + eta
        fit = -logdet - freedom / 2 * jnp.log(residual @ residual + scatter)
        return fit - jnp.log(total) / 2 - total

    return log_density
