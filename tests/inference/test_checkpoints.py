import numpy as np
import pytest

import calib_torch as ct
from tests.cases import bayarri


class Counted:
    """A simulator that is interrupted after `limit` calls."""

    def __init__(self, limit=np.inf):
        self.calls, self.limit = 0, limit

    def __call__(self, x, theta):
        self.calls += 1
        if self.calls > self.limit:
            raise KeyboardInterrupt
        return ct.problems.decay(x, theta)


@pytest.mark.parametrize(
    "method", ["population", "hmc", pytest.param("nuts", marks=pytest.mark.slow)]
)
def test_a_resumed_run_gives_the_same_draws_and_repeats_no_work(tmp_path, method):
    def run(simulator, **options):
        return ct.sample(bayarri(None, simulator=simulator), 100, method=method, **options)

    whole, path = Counted(), tmp_path / "checkpoint"
    expected = run(whole)
    with pytest.raises(KeyboardInterrupt):
        run(Counted(whole.calls - 1), checkpoint=path)
    path.write_bytes(path.read_bytes()[:-5])  # as if killed in the middle of a write
    resumed = Counted()
    found = run(resumed, checkpoint=path)
    assert all(np.array_equal(found.draws[name], draws) for name, draws in expected.draws.items())
    assert found.info["evaluations"] == expected.info["evaluations"]
    checks = Counted()
    bayarri(None, simulator=checks)
    assert resumed.calls <= checks.calls + 4


@pytest.mark.parametrize(
    ("model", "options", "what"),
    [
        (lambda: bayarri(weights=2.0), {}, "data"),
        (lambda: bayarri(ct.GaSP()), {}, "settings"),
        (lambda: bayarri(theta=(0, 40)), {}, "settings"),
        (bayarri, {"seed": 1}, "settings"),
        (
            lambda: bayarri(simulator=lambda x, theta: 1.01 * ct.problems.decay(x, theta)),
            {},
            "model code",
        ),
    ],
)
def test_a_checkpoint_of_another_run_is_refused_and_kept(tmp_path, model, options, what):
    path = tmp_path / "checkpoint"
    ct.sample(bayarri(), 100, checkpoint=path)
    before = path.read_bytes()
    with pytest.raises(ct.InputError, match=f"other {what}"):
        ct.sample(model(), 100, checkpoint=path, **options)
    assert path.read_bytes() == before


def test_another_file_is_not_taken_for_a_checkpoint(tmp_path):
    path = tmp_path / "data.csv"
    path.write_text("x,y\n1,2\n")
    with pytest.raises(ct.InputError, match="not a checkpoint"):
        ct.sample(bayarri(), checkpoint=path)
    assert path.read_text() == "x,y\n1,2\n"
