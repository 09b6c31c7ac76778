"""Posteriors that are easy to get wrong, each with a check that does not use our sampler."""

import numpy as np
import torch
from scipy import optimize, special

import calib_torch as ct
from tests.cases import Z


def calibration(x, y, simulator, theta, discrepancy=None, **options):
    return ct.Calibration(ct.Source(x, y, simulator, **options), theta, discrepancy)


def data(simulator, x, theta, sd, seed=0):
    exact = simulator(torch.tensor(x)[:, None], torch.tensor(theta, dtype=torch.float64)).numpy()
    return exact + sd * np.random.default_rng(seed).normal(size=len(x))


def share_is(inside, expected, posterior):
    """Whether the share of draws `inside` is the expected one, within Monte Carlo error."""
    ess = posterior.summary()[["ess_bulk", "ess_tail"]].to_numpy().min()
    return abs(inside.mean() - expected) <= Z * np.sqrt(expected * (1 - expected) / ess) + 2 / ess


def around(name, simulator, x, y, start, index):
    """A check that θ lies about the least-squares optimum near `start`."""
    fit = optimize.least_squares(
        lambda p: data(simulator, x, p, 0) - y, start, x_scale="jac", diff_step=1e-9
    )
    sd = np.sqrt(np.linalg.inv(fit.jac.T @ fit.jac)[index, index] * 2 * fit.cost / len(x))

    def check(posterior):
        low, middle, high = np.quantile(posterior.draws[name], [0.025, 0.5, 0.975]) - fit.x[index]
        return abs(middle) < 0.5 * sd and 3 * sd < high - low < 5.5 * sd

    return check


def peak(x, p):
    return p[0] * torch.exp(-0.5 * ((x[:, 0] - p[1]) / p[2]) ** 2)


def narrow_line_beside_a_bump():
    x, line = np.linspace(0, 100, 400), [8, 83, 0.35]
    y = data(peak, x, line, 0) + data(peak, x, [1.5, 35, 6], 0.3)
    theta = {"height": (0, 10), "centre": (0, 100), "width": (0.1, 15)}
    return calibration(x, y, peak, theta), around("centre", peak, x, y, line, 1)


def exchangeable_peaks():
    def peaks(x, p):
        bumps = (p[i] * torch.exp(-(((x[:, 0] - p[i + 1]) / p[i + 2]) ** 2)) for i in (2, 5))
        return p[0] * torch.exp(-p[1] * x[:, 0]) + sum(bumps)

    x = np.linspace(0, 10, 120)
    y = data(peaks, x, [4, 0.3, 4, 4.4, 0.9, 3, 5.9, 0.8], 0.08)
    one = {"h": (0, 8), "c": (0, 10), "w": (0.05, 2.5)}
    theta = {"a": (0, 8), "k": (0, 1.2)} | {k + i: v for i in "12" for k, v in one.items()}
    return calibration(x, y, peaks, theta), lambda p: share_is(
        p.draws["c1"] < p.draws["c2"], 0.5, p
    )


def frequency_of_a_long_record():
    def sine(x, p):
        return torch.sin(p[0] * x[:, 0] + 2)

    random = np.random.default_rng(0)
    x, w = np.sort(random.uniform(0, 10_000, 200)), random.uniform(1, 9)
    y = np.sin(w * x + 2) + 0.3 * random.normal(size=200)
    return calibration(x, y, sine, {"w": (0.1, 10)}), around("w", sine, x, y, [w], 0)


def decay(x, p):
    return p[0] * torch.exp(-p[1] * x[:, 0])


X = np.linspace(0.1, 3, 30)
Y = data(decay, X, [5, 1.7], 0.05)


def ranges_of_ten_decades():
    theta = {"a": (1e-5, 1e5), "k": (1e-5, 1e5)}
    return calibration(X, Y, decay, theta), around("k", decay, X, Y, [5, 1.7], 1)


def wide_ranges_where_the_discrepancy_could_explain_all():
    """The share of the true mode comes from plain Monte Carlo over two boxes."""
    model = calibration(X, Y, decay, {"a": (1e-5, 1e3), "k": (1e-5, 1e3)}, ct.SGaSP())
    random, size = np.random.default_rng(0), 100_000
    with torch.random.fork_rng():
        torch.manual_seed(0)
        beta, eta = ct.priors.JointlyRobustPrior().distribution(X).sample((size,)).T

    def mass(a, k):
        values = {"a": random.uniform(*a, size), "k": random.uniform(*k, size)}
        terms = model.log_likelihood(values | {"inverse_range": beta, "nugget": eta})
        return float(terms.logsumexp(0)) + np.log(np.ptp(a) * np.ptp(k))

    share = special.expit(mass((4.5, 5.5), (1.5, 1.9)) - mass((1e-5, 1e3), (3, 1e3)))
    return model, lambda posterior: abs((posterior.draws["k"] < 3).mean() - share) < 0.05


def wave(x, p):
    return p[1] * torch.sin(p[0] * x[:, 0] + p[2]) + p[3]


def wave_with_free_phase():
    x, truth = np.sort(np.random.default_rng(0).uniform(0, 100, 100)), [4.3, 1, 2, 0]
    y = data(wave, x, truth, 0.3, seed=1)
    theta = {"w": (0.1, 10), "a": (0, 5), "phase": (0, 2 * np.pi), "c": (-5, 5)}
    return calibration(x, y, wave, theta), around("w", wave, x, y, truth, 0)


def aliases_with_unequal_priors():
    """On a regular grid three frequencies fit alike, so their weights are the prior's."""

    def cosine(x, p):
        return torch.cos(p[0] * x[:, 0])

    x, aliases = np.arange(150.0), np.array([1.1, 2 * np.pi - 1.1, 2 * np.pi + 1.1])
    model = calibration(x, data(cosine, x, [1.1], 0.2), cosine, {"w": ct.priors.LogUniform(0.1, 9)})
    shares = 1 / aliases / (1 / aliases).sum()
    return model, lambda p: all(
        share_is(abs(p.draws["w"] - w) < 0.01, share, p)
        for w, share in zip(aliases, shares, strict=True)
    )


def four_mirror_images_of_a_thin_ridge():
    """Only (a·b)² is seen, so each quadrant has a quarter, and |a| is log-uniform on (0.2, 10)."""

    def square(x, p):
        return (p[0] * p[1]) ** 2 * x[:, 0]

    model = calibration(X, data(square, X, [1, 2], 0.01), square, {"a": (-10, 10), "b": (-10, 10)})

    def check(posterior):
        a, b = posterior.draws["a"], posterior.draws["b"]
        events = [(a > 0) & (b > 0), (a > 0) & (b < 0), (a < 0) & (b > 0), abs(a) < 0.2 * 50**0.25]
        return all(share_is(event, 0.25, posterior) for event in events)

    return model, check


def binding_constant_far_below_its_range():
    def binding(x, p):
        return p[0] * x[:, 0] ** p[2] / (p[1] ** p[2] + x[:, 0] ** p[2])

    x, truth = np.geomspace(1e-5, 1e-1, 40), [3, 1e-3, 1.5]
    y = data(binding, x, truth, 0.03)
    theta = {"top": (0, 1e4), "kd": (0, 1e3), "hill": (0.1, 10)}
    return calibration(x, y, binding, theta), around("kd", binding, x, y, truth, 1)


def range_from_zero_to_a_trillion():
    def rate(x, p):
        return 5 * torch.exp(-p[0] * x[:, 0])

    return calibration(X, Y, rate, {"k": (0, 1e12)}), around("k", rate, X, Y, [1.7], 0)


LANDSCAPES = [
    narrow_line_beside_a_bump,
    exchangeable_peaks,
    frequency_of_a_long_record,
    ranges_of_ten_decades,
    wide_ranges_where_the_discrepancy_could_explain_all,
    wave_with_free_phase,
    aliases_with_unequal_priors,
    range_from_zero_to_a_trillion,
    binding_constant_far_below_its_range,
]
