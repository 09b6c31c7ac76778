import os
from pathlib import Path

import pytest
import torch

import calib_torch as ct
from tests.cases import bayarri

torch.set_num_threads(1)


@pytest.fixture(scope="session")
def outside_data():
    """The folder with the DIAMOND and Kīlauea data, which are not part of the project."""
    folder = os.environ.get("CALIB_TORCH_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("set CALIB_TORCH_DATA to the folder with diamond_*.csv and kilauea/")
    return Path(folder)


@pytest.fixture(scope="session")
def posterior():
    return ct.sample(bayarri(), seed=0)
