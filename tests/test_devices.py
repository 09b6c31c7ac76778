"""With the default device set to "meta", any tensor made without naming its device fails."""

import gpytorch
import numpy as np
import pytest
import torch

import calib_torch as ct
from tests.cases import POSTERIORS, assert_quantiles, bayarri, box_coutie, slow

RANDOM = np.random.default_rng(0)
X = RANDOM.random(70)
GRID = np.stack(np.meshgrid(X[:9], X[9:18]), -1).reshape(-1, 2)
DESIGN = ct.latin_hypercube({"x": (0, 1), "a": (0, 3)}, 12).to_numpy()
PRIOR, KERNEL = torch.distributions.Gamma(2.0, 1.0), gpytorch.kernels.RQKernel()
needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="no GPU")
pytestmark = pytest.mark.filterwarnings("ignore::calib_torch.errors.CalibrationWarning")


def source(x, simulator=ct.problems.sine, **options):
    return ct.Source(
        x,
        np.sin(2 * x.reshape(len(x), -1)[:, 0]) + 0.1 * RANDOM.normal(size=len(x)),
        simulator,
        **options,
    )


def one(x, discrepancy=None, **options):
    return lambda: ct.Calibration(source(x, **options), {"a": (0, 3)}, discrepancy or ct.SGaSP())


def emulated(mode):
    return lambda: one(
        X[:8], simulator=ct.emulate(DESIGN, np.sin(DESIGN.prod(1))).as_simulator(mode=mode)
    )()


MODELS = {
    "priors": lambda: bayarri(ct.SGaSP(lambda_z=PRIOR, prior="reference"), PRIOR, trend="linear"),
    "own kernel": one(X[:8], ct.SGaSP(kernel=KERNEL, constraint_points=X[:5])),
    "series": one(X),
    "grid": one(GRID),
    "black box": one(X[:8], simulator=ct.BlackBox(lambda x, theta: np.sin(theta[0] * x[:, 0]))),
    "ode": lambda: box_coutie(ct.problems.box_coutie),
    "sources": lambda: ct.Calibration(
        [source(X[:8], bias=ct.GaSP()), source(X[1:9], trend="constant")], {"a": (0, 3)}
    ),
    "log-normal": lambda: bayarri(noise=ct.noise.LogNormal(PRIOR), theta=(0, 5)),
    "proportional": one(X[:8], noise=ct.noise.Proportional()),
    "student": lambda: bayarri(None, ct.priors.LogUniform(1, 9), noise=ct.noise.StudentT()),
    "modular": emulated("modular"),
    "joint": emulated("joint"),
}
DEVICES = pytest.mark.parametrize("device", ["cpu", pytest.param("cuda", marks=needs_gpu)])


@DEVICES
@pytest.mark.parametrize("name", [*(name for name in MODELS if name != "ode"), *slow("ode")])
def test_no_stray_tensor(name, device, tmp_path):
    with torch.device("meta"):
        model = MODELS[name]()
        posterior = ct.sample(
            model, max_evaluations=300, device=device, checkpoint=tmp_path / "checkpoint"
        )
        prediction = posterior.predict(model.sources[0].x[:3], posterior.source_names[0], draws=4)
        posterior.save(tmp_path / "p.nc")
        assert (
            np.isfinite(prediction.to_frame()).all(axis=None)
            and np.isfinite(prediction.observation.sample(2)).all()
        )
        assert np.isfinite(posterior.scores(draws=4)["loo_rmse"])


@pytest.mark.slow
@DEVICES
def test_no_stray_tensor_in_the_other_methods(device, tmp_path):
    with torch.device("meta"):
        model = bayarri(None)
        fits = [
            ct.sample(model, method=method, max_evaluations=1200, chains=2, device=device)
            for method in ("hmc", "nuts")
        ]
        fits.append(
            ct.load(
                ct.optimize(model, device=device).save(tmp_path / "e.nc"),
                ct.problems.decay,
                device=device,
            )
        )
        assert all(np.isfinite(fit.predict([1.0]).reality.mean) for fit in fits)
        for options in ({"basis": "pca"}, {"method": "mcmc"}, {"nugget": True}):
            emulator = ct.emulate(
                DESIGN, np.sin(DESIGN[:, :1] * X + DESIGN[:, 1:]), device=device, **options
            )
            found = [
                emulator.predict(DESIGN[:2], [0]).sample(2),
                emulator.gradient(DESIGN[:2], [0]),
                emulator.leave_one_out([0]).sd,
            ]
            assert all(np.isfinite(part).all() for part in found)


@needs_gpu
def test_the_posterior_on_a_gpu():
    assert_quantiles(
        ct.sample(bayarri(), device="cuda"), "rate", POSTERIORS["bayarri_sgasp"]["theta"]
    )


def test_a_missing_gpu_is_a_clear_error():
    with pytest.raises(ct.InputError, match="asks for a GPU"):
        ct.sample(bayarri(), device="cuda:99")
    assert bayarri().to("auto").device.type == ("cuda" if torch.cuda.is_available() else "cpu")
