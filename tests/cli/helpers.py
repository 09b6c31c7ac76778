import subprocess
import sys
import time

OWN = (
    "problem.data=data.csv problem.simulator=model.py:decay 'problem.theta={rate:[0,50]}' "
    "problem.trend=constant"
)
SMALL = "sampler.target_ess=200 predict.draws=60 predict.points=20"


def start(*arguments, **options):
    return subprocess.Popen(
        [sys.executable, "-m", "calib_torch", *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        **options,
    )


def wait_until(condition, process):
    while not condition():
        assert process.poll() is None, process.communicate()
        time.sleep(0.05)
