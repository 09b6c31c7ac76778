"""The synthetic example with several biased sources, which the 2022 and 2023 papers both use."""

import numpy as np

import calib_torch as ct

from .study import Study, gaussian_paths, mse, with_range

PROCESSES = {"GaSP": ct.GaSP, "S-GaSP": ct.SGaSP}


def errors(
    study: Study,
    seed: int,
    theta: float,
    limit: float,
    ranges: tuple[float, float],
    bias_sd: np.ndarray,
    stacked: list[str],
) -> dict[str, dict[str, float]]:
    """For each method on one data set: θ's posterior mean, and the MSE of each field.

    `ranges` are those of the discrepancy and the biases. θ has the range (0, limit). `stacked`
    names the processes that are also fitted to the sources' average.
    """
    random, x = np.random.default_rng(seed), np.linspace(0, 1, study.size(100, 10))
    shared, own = (with_range(ct.kernels.Matern52Kernel(), length) for length in ranges)
    discrepancy = 0.2 * gaussian_paths(shared, x, 1, random)[0]
    biases = bias_sd[:, None] * gaussian_paths(own, x, len(bias_sd), random)
    reality = np.sin(theta * x) + discrepancy
    y = reality + biases + 0.05 * random.normal(size=biases.shape)

    apart = [ct.Source(x, row, ct.problems.sine, bias=ct.GaSP()) for row in y]
    cases = {name: (apart, process) for name, process in PROCESSES.items()}
    cases |= {
        f"{name} stack": ([ct.Source(x, y.mean(0), ct.problems.sine)], PROCESSES[name])
        for name in stacked
    }
    result = {}
    for name, (sources, process) in cases.items():
        posterior = study.sample(
            ct.Calibration(sources, {"theta": (0, limit)}, process()), seed, target_ess=200
        )
        predictions = [
            posterior.predict(x, source, draws=200, progress=False)
            for source in posterior.source_names
        ]
        found = predictions[0].reality.mean
        # A stack has no biases, so what its reality leaves of each source stands for them.
        estimated = [p.bias.mean for p in predictions] if len(sources) > 1 else y - found
        result[name] = {
            "θ": posterior.draws["theta"].mean(),
            "reality": mse(found, reality),
            "discrepancy": mse(predictions[0].discrepancy.mean, discrepancy),
            "bias": mse(estimated, biases),
        }
    return result
