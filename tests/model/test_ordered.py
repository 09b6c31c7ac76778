"""Simulators with memory."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

import calib_torch as ct
from calib_torch.cli.main import main
from tests import dense
from tests.cases import assert_quantiles, at_values, grid_quantiles

RANDOM = np.random.default_rng(0)
RAIN = np.where(RANDOM.random(80) < 0.5, 0, RANDOM.integers(1, 9, 80)).astype(float)
THETA = {"k": (0.01, 0.99)}


def bucket(x, k):
    store, flows = 0 * k, []
    for rain in x[:, 0]:
        flows.append(k * (store + rain))
        store = store + rain - flows[-1]
    return torch.stack(flows)


def flow(k, rain=RAIN):
    return signal.lfilter([k], [1, k - 1], rain)


FLOW = flow(0.3) + 0.1 * RANDOM.normal(size=80)
GAPS = np.where(np.arange(80) % 9 == 4, np.nan, FLOW)


def test_every_row_is_simulated_and_a_spin_up_is_left_out(tmp_path):
    y, grid = np.r_[np.full(10, 99.0), GAPS[10:]], np.linspace(0.25, 0.35, 2000)
    source = ct.Source(RAIN, y, bucket, ordered=True, spin_up=10)
    posterior = ct.sample(ct.Calibration(source, THETA, None))
    squares = [np.nansum((y - flow(k))[10:] ** 2) for k in grid]
    density = -np.isfinite(y[10:]).sum() / 2 * np.log(squares)
    assert_quantiles(posterior, "k", grid_quantiles(grid, density))
    loaded = ct.load(posterior.save(tmp_path / "p.nc"), bucket)
    error = np.sqrt(min(squares) / np.isfinite(y[10:]).sum())
    assert loaded.scores()["simulator_rmse"] == pytest.approx(error, rel=1e-3)
    assert loaded.scores(RAIN, GAPS)["held_out_rmse"] == pytest.approx(0.1, rel=0.3)
    ct.write_report(loaded, tmp_path / "report.html")


def test_a_long_prediction_is_one_run_though_its_bands_come_in_pieces(monkeypatch):
    monkeypatch.setattr("calib_torch.results.predictor.TABLE", 7)
    model = ct.Calibration(ct.Source(RAIN, FLOW, bucket, ordered=True), THETA, None)
    table = at_values(model, {"k": 0.3, "noise_variance": 1}).predict(RAIN[::-1]).to_frame()
    np.testing.assert_allclose(table["simulator_lower"], flow(0.3, RAIN[::-1]), atol=1e-12)


def test_equal_rows_stay_apart_under_a_discrepancy():
    source, kept = ct.Source(RAIN, GAPS, bucket, ordered=True), np.isfinite(GAPS)
    values = {"k": 0.4, "inverse_range": 0.5, "nugget": 0.2, "noise_variance": 0.1}
    x = RAIN[kept, None]
    covariance = 0.5 * dense.scaled(dense.kernel([0.5]), x, 5)(x, x) + 0.1 * np.eye(len(x))
    expected = dense.log_likelihood(covariance, x[:, :0], (GAPS - flow(0.4))[kept])
    found = ct.Calibration(source, THETA, ct.SGaSP(lambda_z=5)).log_likelihood(values)
    assert found.item() == pytest.approx(expected, rel=1e-9)


DAYS = np.c_[RAIN, np.arange(80)]


@pytest.mark.filterwarnings("ignore:Dropped")
@pytest.mark.parametrize(
    ("x", "y"),
    [(RAIN, FLOW), (DAYS, GAPS), (np.where(np.arange(80)[:, None] == 30, np.nan, DAYS), FLOW)],
    ids=["merged", "without y", "without x"],
)
def test_without_the_flag_memory_is_refused(x, y):
    with pytest.raises(ct.InputError, match="ordered=True"):
        ct.Calibration(ct.Source(x, y, bucket), THETA, None)
    ct.Calibration(ct.Source(x, y, lambda x, k: k * x[:, 0]), THETA, None)


def test_where_nothing_is_merged_or_dropped_only_predictions_are_in_doubt():
    with pytest.warns(ct.CalibrationWarning, match="ordered=True"):
        ct.Calibration(ct.Source(np.r_[[[0, -1]], DAYS], np.r_[0, FLOW], bucket), THETA, None)


def test_bad_input():
    with pytest.raises(ct.InputError, match=r"row 2.*Fill"):
        ct.Source([1, np.nan, 2], [1, 2, 3], bucket, ordered=True)
    with pytest.raises(ct.InputError, match="needs ordered=True"):
        ct.Source(RAIN, FLOW, bucket, spin_up=3)
    with pytest.raises(ct.InputError, match="spin_up=80 leaves"):
        ct.Source(RAIN, FLOW, bucket, ordered=True, spin_up=80)


@pytest.mark.parametrize("more", [[], ["emulator.runs=20", "emulator.mode=mean"]])
def test_from_the_command(tmp_path, monkeypatch, more):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame({"rain": RAIN, "day": range(80), "flow": GAPS}).to_csv("river.csv", index=False)
    line = (
        "problem.data=river.csv problem.x=[rain,day] problem.y=flow problem.theta={k:[0.1,0.6]} "
        f"problem.simulator={__name__}:bucket problem.ordered=true problem.spin_up=5 "
        "task=optimize discrepancy=none output=out"
    )
    assert main(line.split() + more) == 0
    k = ct.load("out/estimate.nc").values["k"]
    assert k == pytest.approx(0.3, abs=0.01)
    np.testing.assert_allclose(
        pd.read_csv("out/predictions.csv")["reality_mean"], flow(k), atol=1e-2
    )
