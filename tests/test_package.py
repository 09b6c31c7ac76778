import ast
import subprocess
import sys
from pathlib import Path

import pytest

import calib_torch

PACKAGE = Path(calib_torch.__file__).parent
# From the bottom up. A module imports only from its own layer and those below.
LAYERS = [
    {"arrays", "errors", "limits", "progress", "randomness", "__version__"},
    {"io", "insar"},
    {"kernels", "priors", "solvers", "simulators"},
    {"model"},
    {"results"},
    {"inference", "emulation", "rivals", "loading"},
    {"cli", "report", "problems", "__init__", "__main__"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}


def python(code):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    ).stdout


def test_imports_point_down_the_layers():
    for path in PACKAGE.rglob("*.py"):
        parts = path.relative_to(PACKAGE).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == len(parts):
                target = (node.module or node.names[0].name).split(".")[0]
                assert RANK[target] <= RANK[parts[0]], f"{path} imports {target}"


@pytest.mark.slow
def test_importing_changes_no_global_state():
    code = """
import warnings, numpy, torch
def state():
    ours = torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist()
    return ours, list(warnings.filters), numpy.geterr()
before = state()
import calib_torch
for name in calib_torch.__all__:
    getattr(calib_torch, name)
print(state() == before)
"""
    assert python(code) == "True\n"


def test_help_does_not_load_torch():
    code = """
import sys
from calib_torch.cli.main import main
try:
    main(["--help"])
except SystemExit:
    print("torch" in sys.modules)
"""
    text = python(code)
    assert (
        text.endswith("False\n")
        and "problem.simulator=model.py:decay" in text
        and "lambda_z" in text
    )
