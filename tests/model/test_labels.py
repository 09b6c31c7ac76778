"""pandas' labels, and columns of y that are taken as replicates."""

import numpy as np
import pandas as pd
import pytest

import calib_torch as ct
from tests.cases import at_values

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(RANDOM.uniform(1, 2, (12, 4)), range(100, 112), ["t", "dose", "y", "w"])
SHUFFLED, X = DATA.sample(frac=1, random_state=1), DATA[["t", "dose"]]


def plane(x, theta):
    return theta[0] * x[:, 0] + 10 * x[:, -1]


def fit(x=X):
    model = ct.Calibration(ct.Source(x, DATA.y, plane), {"a": (0, 5)}, None)
    return at_values(model, {"a": 1, "noise_variance": 1})


def test_rows_are_matched_by_index():
    matrix = pd.DataFrame(0.5 ** abs(DATA.t.values - DATA.t.values[:, None]), *[DATA.index] * 2)
    mixed = matrix.loc[SHUFFLED.index, SHUFFLED.index]
    source = ct.Source(X, SHUFFLED.y, plane, weights=SHUFFLED.w, noise_correlation=mixed)
    np.testing.assert_array_equal(np.c_[source.x, source.y, source.weights], DATA)
    np.testing.assert_array_equal(source.noise_correlation, matrix)
    source = ct.Source(X.to_numpy(), {"a": DATA.y, "b": SHUFFLED.w[:5]}, plane)
    np.testing.assert_array_equal(source.measurements[1].y, SHUFFLED.w[:5].sort_index())


def test_held_out_rows_and_runs_are_matched_by_index():
    found, expected = (fit().scores(X, d.y, weights=d.w) for d in (SHUFFLED, DATA))
    assert found == expected
    emulator = ct.emulate(X, SHUFFLED.t * SHUFFLED.dose, inverse_range=1.0)
    assert emulator.predict(X).score(SHUFFLED.t * SHUFFLED.dose)["rmse"] < 1e-6
    np.testing.assert_allclose(emulator.predict(X).mean, DATA.t * DATA.dose)


@pytest.mark.parametrize(
    ("y", "message"),
    [(DATA.y.reset_index(drop=True), "labels 0, 1, 2, …"), (DATA.y.set_axis([100] * 12), "repeat")],
)
def test_indexes_that_cannot_be_aligned_are_refused(y, message):
    with pytest.raises(ct.InputError, match=f"index of y.*{message}.*to_numpy"):
        ct.Source(X, y, plane)


def test_columns_are_matched_by_name_and_never_by_position_in_silence(tmp_path):
    def mean(result, **columns):
        return result.predict(pd.DataFrame(columns, [0])).reality.mean.item()

    loaded = ct.load(fit().save(tmp_path / "e.nc"), plane)
    assert mean(loaded, Dose=2, other=0, T=1) == mean(fit(X.to_numpy()), u=1, v=2) == 21
    with pytest.warns(ct.CalibrationWarning, match=r"\['u', 'v'\], which are taken in order"):
        assert mean(loaded, u=1, v=2) == 21
    with pytest.warns(ct.CalibrationWarning, match="taken in order"):
        fit(DATA.t.rename("x")).predict(DATA.dose)
    with pytest.raises(ct.InputError, match=r"needs \['t', 'dose'\]"):
        mean(loaded, dose=2, time=1)


def test_sources_and_emulators_that_name_their_inputs_otherwise():
    sources = [ct.Source(DATA[name], DATA.y, plane) for name in ("t", "dose")]
    with pytest.warns(ct.CalibrationWarning, match="taken in order"):
        ct.Calibration(sources, {"a": (0, 5)})
    design = ct.latin_hypercube({"rate": (0, 5)}, 6)
    emulator = ct.emulate(design, np.sin(design.to_numpy() * DATA.t.to_numpy()))
    with pytest.warns(ct.CalibrationWarning, match=r"\['rate'\].*in order"):
        ct.Calibration(ct.Source(DATA.t, DATA.y, emulator.as_simulator(DATA.t)), {"a": (0, 5)})
    with pytest.warns(ct.CalibrationWarning, match=r"in order for \['t'\]"):
        simulator = emulator.as_simulator(DATA.t)
        ct.Calibration(ct.Source(DATA.t.rename("h"), DATA.y, simulator), {"rate": (0, 5)})


@pytest.mark.parametrize("size", [8, 20, 200])
def test_columns_that_are_not_replicates_get_a_warning_and_replicates_do_not(size):
    random = np.random.default_rng(size)
    x = random.permutation(np.linspace(0, 6, size))
    for _ in range(300):
        ct.Source(x, 50 * np.sin(x)[:, None] + random.normal(size=(size, 3)), plane)
    others = [20 + np.sin(x)] + [np.cos(x)] * (size > 8)
    for other in others:
        y = pd.DataFrame({"prey": np.sin(x), "lynx": other}) + 0.05 * random.normal(size=(size, 2))
        with pytest.warns(ct.CalibrationWarning, match="'prey' and 'lynx'.*replicates.*a dict"):
            ct.Source(x, y, plane)


@pytest.mark.parametrize(
    ("header", "pattern", "taken"),
    [
        ("year,y1,Y 2,y_b,yield", "y*", ["y1", "Y 2", "y_b"]),
        ("t,year,ya,yb,y", "y*", ["ya", "yb", "y"]),
        ("t,u,v,replicate1,replicate2", "rep*", ["replicate1", "replicate2"]),
        ("t,u,year,y_north,y_south", "y_*", ["y_north", "y_south"]),
    ],
)
def test_a_pattern_takes_no_other_word(tmp_path, header, pattern, taken):
    (tmp_path / "a.csv").write_text(f"{header}\n1,2,3,4,5\n6,7,8,9,10\n")
    assert list(ct.read_table(tmp_path / "a.csv", [pattern])) == taken


def test_sources_that_give_one_simulator_their_columns_in_other_orders():
    sources = [ct.Source(x, DATA.y, plane) for x in (X, X[["dose", "t"]])]
    with pytest.warns(ct.CalibrationWarning, match="gets by position"):
        ct.Calibration(sources, {"a": (0, 5)}, None)


def test_a_simulators_table_is_read_by_name():
    def likelihood(kind):
        simulator = ct.BlackBox(lambda x, a: kind({"w": a * x[:, 0], "y": a + x[:, 1]}))
        source = ct.Source(X, {"y": DATA.y, "w": DATA.w}, simulator)
        return ct.Calibration(source, {"a": (0, 5)}, None).log_likelihood({"a": 2})

    assert likelihood(pd.DataFrame) == likelihood(dict)
