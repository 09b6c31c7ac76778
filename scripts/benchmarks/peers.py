"""Calling RobustCalibration and RobustGaSP, where Rscript has them."""

import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np


def peer_versions() -> str:
    """The peers' versions, or nothing if they are not all installed."""
    if shutil.which("Rscript") is None:
        return ""
    code = (
        'for (p in c("RobustCalibration", "RobustGaSP", "deSolve")) cat(p, '
        'format(packageVersion(p)), ""); cat("on R", format(getRversion()))'
    )
    done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=False)
    return "" if done.returncode else done.stdout


def run_peer(job: str, seed: int, **arrays: Any) -> tuple[np.ndarray, float]:
    """The matrix and the seconds that a job of peers.R gives for these arrays."""
    with tempfile.TemporaryDirectory() as scratch:
        for name, array in arrays.items():
            matrix = np.asarray(array, dtype=float).reshape(len(array), -1)
            np.r_[matrix.shape, matrix.T.ravel()].tofile(Path(scratch, name))
        command = ["Rscript", str(Path(__file__).with_name("peers.R")), job, str(seed)]
        subprocess.run(command, cwd=scratch, stdout=subprocess.DEVNULL, check=True)
        seconds, columns, *values = np.fromfile(Path(scratch, "result"))
        return np.reshape(values, (int(columns), -1)).T, float(seconds)
