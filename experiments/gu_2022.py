"""Gu (2022), "RobustCalibration: robust calibration of computer models in R"."""

import numpy as np

import calib_torch as ct

from . import many_sources
from .study import Study, mse

MODELS = {"GaSP": ct.GaSP(), "S-GaSP": ct.SGaSP(), "no discrepancy": None}


def bayarri(discrepancy: ct.GaSP | None) -> ct.Calibration:
    data = ct.read_table(ct.problems.data_path("bayarri2007.csv"))
    return ct.Calibration(
        ct.Source(data.x, data.y, ct.problems.decay, trend="constant"),
        {"theta": (0, 50)},
        discrepancy,
    )


def table_2(study: Study) -> None:
    """Predictions on the Bayarri data, with bands of averaged quantiles as the paper has them."""
    x = np.linspace(0, 5, 200)
    truth = ct.problems.bayarri_reality(x[:, None])

    def one(seed: int) -> dict[str, float]:
        row = {}
        for name, discrepancy in MODELS.items():
            prediction = study.sample(bayarri(discrepancy), seed).predict(x)
            scores = prediction.reality.score(truth, method="average" if discrepancy else "mixture")
            row[f"{name}: simulator RMSE"] = np.sqrt(
                mse(prediction.simulator_plus_trend.mean, truth)
            )
            row |= {
                f"{name}: {key.replace('rmse', 'whole RMSE')}": scores[key]
                for key in ("rmse", "coverage", "band_length")
            }
        return row

    table = study.replicate(one, 10)
    printed = [0.253, 0.151, 0.975, 0.880, 0.228, 0.131, 0.955, 1.15, 0.250, 0.250, 0.795, 0.409]
    study.compare(table, dict(zip(table, printed, strict=True)))


def table_3(study: Study) -> None:
    """Five biased sources, modelled apart or stacked."""

    def one(seed: int) -> dict[str, float]:
        found = many_sources.errors(
            study,
            seed,
            np.pi,
            2 * np.pi,
            (1 / 30, 1 / 10),
            np.sqrt(np.linspace(0.5, 1, 5)),
            ["GaSP", "S-GaSP"],
        )
        return {
            f"{name}: {key}" + " RMSE" * (key != "θ"): value if key == "θ" else np.sqrt(value)
            for name, row in found.items()
            for key, value in row.items()
        }

    table = study.replicate(one, 20)
    printed = [
        2.46,
        0.238,
        0.194,
        0.247,
        2.73,
        0.204,
        0.159,
        0.214,
        2.15,
        0.501,
        0.483,
        0.504,
        2.17,
        0.502,
        0.484,
        0.504,
    ]
    study.compare(table, dict(zip(table, printed, strict=True)), one_data_set=True)


def lorenz96(study: Study) -> None:
    """Both scenarios. The paper gives plots, and says that θ is close to 8."""
    data = ct.read_table(ct.problems.data_path("lorenz96.csv"))
    times, models = 0.05 * np.arange(1, 41), study.size(MODELS, {"S-GaSP": ct.SGaSP()})
    grid = np.stack(np.meshgrid(np.arange(1, 41), times, indexing="ij"), -1).reshape(-1, 2)
    truths = {
        "y_exact_model": ct.problems.lorenz96_states(grid),
        "y_with_discrepancy": ct.problems.lorenz96_reality(grid),
    }
    save, axes = study.plot("errors", 2, 3)

    def one(seed: int) -> dict[str, float]:
        row = {}
        for scenario, (column, truth) in enumerate(truths.items()):
            source = ct.Source(data[["state", "t"]], data[column], ct.problems.lorenz96)
            for axis, (name, discrepancy) in zip(axes[scenario], models.items(), strict=False):
                posterior = study.sample(
                    ct.Calibration(source, {"theta": (-20, 20)}, discrepancy), seed, target_ess=1000
                )
                error, label = (
                    posterior.predict(grid, draws=study.size(300, 5)).reality.mean - truth,
                    f"scenario {scenario + 1}, {name}",
                )
                row |= {
                    f"{label}: θ": np.median(posterior.draws["theta"]),
                    f"{label}: RMSE of all states": np.sqrt(np.mean(error**2)),
                }
                if seed == 0:
                    image = axis.imshow(
                        error.reshape(40, 40),
                        "RdBu_r",
                        vmin=-4,
                        vmax=4,
                        origin="lower",
                        extent=(0, 2, 0.5, 40.5),
                        aspect="auto",
                    )
                    axis.set(title=label, xlabel="t", ylabel="state")
                    axis.figure.colorbar(image, label="error")
        return row

    table = study.replicate(one, 3)
    study.compare(table, {name: 8 for name in table if name.endswith("θ")})
    save()


def box_coutie(study: Study) -> None:
    """By the solver, and by a PP-GaSP of 50 runs."""
    data, times = ct.read_table(ct.problems.data_path("box_coutie1956.csv")), np.arange(1.0, 351)
    theta, (save, axes) = (
        {"theta_1": (0.5, 1.5), "theta_2": (0.5, 1.5)},
        study.plot("figure_5", 1, 2),
    )

    def one(seed: int) -> dict[str, float]:
        design = ct.latin_hypercube(theta, 50, seed)
        emulator = ct.emulate(
            design,
            ct.run_design(ct.problems.box_coutie, design, times, progress=False),
            nugget=True,
            progress=False,
        )
        row, seconds = {}, []
        for name, simulator in (
            ("solver", ct.problems.box_coutie),
            ("emulator", emulator.as_simulator(times)),
        ):
            posterior = study.sample(
                ct.Calibration(ct.Source(data.t, data.y, simulator), theta), seed
            )
            row |= {f"{name}: {key}": np.median(posterior.draws[key]) for key in theta}
            seconds.append(posterior.info["seconds"])
            if seed == 0:
                reality = posterior.predict(times, draws=500).reality
                axes[0, 0].plot(times, reality.mean, label=name)
                axes[0, 0].fill_between(times, *reality.interval(), alpha=0.2)
                axes[0, 1].plot(
                    *(posterior.draws[key].ravel()[:1500] for key in theta), ".", markersize=2
                )
        return row | {"sampling time, solver over emulator": seconds[0] / seconds[1]}

    study.compare(study.replicate(one, 10), {"sampling time, solver over emulator": 6.25})
    axes[0, 0].plot(data.t, data.y, "k.")
    axes[0, 0].set(xlabel="t", ylabel="y")
    axes[0, 0].legend()
    axes[0, 1].set(xlabel="theta_1", ylabel="theta_2")
    save()


EXPERIMENTS = {
    "2022-table-2": table_2,
    "2022-table-3": table_3,
    "2022-lorenz96": lorenz96,
    "2022-box-coutie": box_coutie,
}
