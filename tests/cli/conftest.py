import shlex
import shutil

import pytest

import calib_torch as ct
from calib_torch.cli.main import main

MODEL = """
import os, time
import numpy as np, torch
import calib_torch as ct

def decay(x, theta):
    return 5 * torch.exp(-theta[0] * x[:, 0])

def numpy_decay(x, theta):
    return 5 * np.exp(-theta[0] * x[:, 0])

def named(x, rate, height):
    return height * torch.exp(-rate * x[:, 0])

def slow_decay(theta):
    return theta["rate"] < theta["height"] / 2

def pair(x, rate):
    return {"first": decay(x, [rate]), "second": 10 * decay(x, [rate / 2])}

class Laplace(ct.Noise):
    def __init__(self, sd):
        self.sd = sd

    def parameters(self, y):
        return {"sd": self.sd}

    def distribution(self, centre, sd):
        return torch.distributions.Laplace(centre, sd)

def column(x, theta):
    return 5 * torch.exp(-theta[0] * x)

def only_at_the_data(x, theta):
    assert len(x) == 10, "no such mesh"
    return decay(x, theta)

def stoppable(x, theta):
    # Hangs, once a file asks it to, when the checkpoint holds some work.
    path = "out/checkpoint.bin"
    if os.path.exists("hang") and os.path.exists(path) and os.path.getsize(path) > 200_000:
        open("hanging", "w").close()
        time.sleep(600)
    return decay(x, theta)
"""


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A user's folder, with data.csv and model.py."""
    shutil.copy(ct.problems.data_path("bayarri2007.csv"), tmp_path / "data.csv")
    (tmp_path / "model.py").write_text(MODEL)
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def command(here, capsys):
    """Runs the command in this process, checks its exit status, and returns what it printed."""

    def run(line, status=0):
        found = main(shlex.split(line))
        printed = capsys.readouterr()
        assert found == status, printed.err
        return printed

    return run
