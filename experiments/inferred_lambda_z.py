"""Does an inferred λ_z mend reality's band, where several biased sources share a discrepancy?"""

import numpy as np

import calib_torch as ct

from .study import Study, gaussian_paths, with_range

PROCESSES = {"default": ct.SGaSP(), "inferred": ct.SGaSP(lambda_z=ct.priors.LogUniform(0.01, 1e4))}


def simulate(seed: int, size: int, sources: int, sd: float) -> tuple[list[ct.Source], np.ndarray]:
    """Sources as in the 2023 paper's Example 1, and reality, whose δ has this sd."""
    random, x = np.random.default_rng(seed), np.linspace(0, 1, size)
    shared, own = (with_range(ct.kernels.Matern52Kernel(), length) for length in (0.1, 0.02))
    reality = np.sin(np.pi / 2 * x) + sd * gaussian_paths(shared, x, 1, random)[0]
    biases = np.linspace(0.4, 0.8, sources)[:, None] * gaussian_paths(own, x, sources, random)
    y = reality + biases + 0.05 * random.normal(size=biases.shape)
    return [ct.Source(x, row, ct.problems.sine, bias=ct.GaSP()) for row in y], reality


def inferred_lambda_z(study: Study) -> None:
    def one(seed: int) -> dict[str, float]:
        sources, reality = simulate(seed, study.size(100, 8), study.size(5, 2), 0.2)
        row = {}
        for name, process in PROCESSES.items():
            model = ct.Calibration(sources, {"theta": (0, 3)}, process)
            posterior = study.sample(model, seed, target_ess=100)
            band = posterior.predict(sources[0].x, draws=200, progress=False).reality
            low, high = band.interval()
            warned = any("prefer λ_z" in text for text in posterior.info["warnings"])
            row[f"{name}: covered"] = np.mean((low <= reality) & (reality <= high))
            row[f"{name}: width"], row[f"{name}: warned"] = np.mean(high - low), float(warned)
        return row

    study.compare(study.replicate(one, 100), {})


EXPERIMENTS = {"inferred-lambda-z": inferred_lambda_z}
