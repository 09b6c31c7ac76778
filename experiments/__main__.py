"""Run one experiment: python -m experiments NAME [--quick]."""

import argparse
import os
from pathlib import Path

import torch

from . import calibration_check, gu_2019, gu_2022, gu_2023, gu_wang_2018, inferred_lambda_z
from .study import Study

EXPERIMENTS = {
    name: function
    for module in (gu_wang_2018, gu_2019, gu_2022, gu_2023, calibration_check, inferred_lambda_z)
    for name, function in module.EXPERIMENTS.items()
}


def main(arguments: list[str] | None = None) -> Study:
    parser = argparse.ArgumentParser("python -m experiments", description=__doc__)
    parser.add_argument("name", choices=EXPERIMENTS)
    parser.add_argument("--quick", action="store_true", help="a small version, to see that it runs")
    parser.add_argument(
        "--minutes", type=float, default=20, help="start no replication that would end later"
    )
    parser.add_argument("--output", type=Path, default=Path("outputs/experiments"))
    parser.add_argument(
        "--data",
        type=Path,
        default=os.environ.get("CALIB_TORCH_DATA"),
        help="the folder that holds kilauea/",
    )
    options = parser.parse_args(arguments)
    torch.set_num_threads(1)
    study = Study(options.output / options.name, options.quick, options.minutes, options.data)
    EXPERIMENTS[options.name](study)
    study.finish()
    return study


if __name__ == "__main__":
    main()
