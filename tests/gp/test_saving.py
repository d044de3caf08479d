import gpytorch
import pytest
import torch

import torchddgp as dd
from tests.support import KERNELS, ROOT, CountingKernel, all_close, close, data, matern, model, points, python

# Predictions of the models in format1_*.pt, made before they were saved.
FORMAT_1 = {
    "default": [0.247422209, 0.008665289, 0.02835166, 0.189702439],
    "custom": [0.321602468, 0.633359342, 0.02651103, 0.23279713],
}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "model.pt"


def round_trip(gp, path, **modules):
    gp.save(path)
    state = torch.get_rng_state()
    loaded = dd.SparseGP.load(path, device=gp.landmarks.device, **modules)
    assert torch.equal(state, torch.get_rng_state())
    x_new = 1.5 * gp._x[:9]
    assert loaded.predict(x_new)[0].dtype == gp.predict(x_new)[0].dtype
    all_close(loaded.predict(x_new), gp.predict(x_new), 1e-9)
    close(loaded.loss(), gp.loss(), 1e-9)
    assert [p.requires_grad for p in loaded.parameters()] == [p.requires_grad for p in gp.parameters()]
    return loaded


@pytest.mark.parametrize("name", KERNELS)
def test_gpytorchs_kernels_come_back_by_themselves(name, path, device):
    round_trip(model(*data(device=device), KERNELS[name](), neighbors=5), path)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"neighbors": 0, "learn_landmarks": True},
        {"form": "interpolative"},
        {"neighbors": 4, "selector": dd.Mixed(0.3)},
    ],
)
def test_options_outputs_and_dtypes_come_back(options, path, dtype):
    x, y = data(dtype=dtype)
    gp = dd.SparseGP(x, torch.stack([y, 1e3 * y + 5], 1), rank=12, **options)
    loaded = round_trip(gp, path)
    assert torch.equal(loaded.reselect().landmarks, gp.reselect().landmarks)


def test_priors_constraints_frozen_parameters_and_known_noise_come_back(path):
    x, y = data()
    kernel = matern(
        lengthscale_prior=gpytorch.priors.LogNormalPrior(0.0, 2.0),
        lengthscale_constraint=gpytorch.constraints.Interval(0.1, 2),
    )
    kernel.raw_outputscale.requires_grad_(False)
    noise = gpytorch.likelihoods.FixedNoiseGaussianLikelihood(0.1 + x[:, 0], learn_additional_noise=True)
    round_trip(model(x, y, kernel, mean=gpytorch.means.LinearMean(2), likelihood=noise), path)


def test_the_users_own_classes_are_passed_back_in(path):
    gp = model(*data(), CountingKernel(), feature_extractor=torch.nn.Linear(2, 2))
    round_trip(gp, path, kernel=CountingKernel(), feature_extractor=torch.nn.Linear(2, 2))
    with pytest.raises(ValueError, match=r"CountingKernel.*load\(path, kernel=...\)"):
        dd.SparseGP.load(path)
    with pytest.raises(ValueError, match="do not match"):
        dd.SparseGP.load(path, kernel=CountingKernel(), feature_extractor=torch.nn.Linear(2, 3))


def test_a_new_process_predicts_alike(path):
    gp = dd.SparseGP(*data(), neighbors=6).fit()
    gp.save(path)
    assert torch.load(path, weights_only=True)["format"] == 1
    script = f"import torchddgp as dd; print(*map(float, dd.SparseGP.load({str(path)!r}).predict([[0.3, 0.4]])))"
    close([float(word) for word in python("-c", script).split()], torch.cat(gp.predict([[0.3, 0.4]])))


@pytest.mark.parametrize("name", ["default", "custom"])
def test_files_of_format_1_still_open(name):
    gp = dd.SparseGP.load(ROOT / "tests" / "gp" / f"format1_{name}.pt")
    close(torch.cat(gp.predict([[0.3, 0.4], [1.2, 0.9]])), FORMAT_1[name], 1e-6)


class Payload:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return open, (str(self.path), "w")


def test_bad_files_are_refused_and_run_nothing(path, tmp_path):
    model(*data()).save(path)
    good, content = path.read_bytes(), torch.load(path, weights_only=True)
    middle = len(good) // 2
    for damaged in (b"", b"text", good[:middle], good[:middle] + bytes(200) + good[middle + 200 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match=r"not a file written by SparseGP\.save"):
            dd.SparseGP.load(path)
    for foreign in ({"weights": torch.ones(2)}, Payload(tmp_path / "ran")):
        torch.save(foreign, path)
        with pytest.raises(ValueError, match="not a file written"):
            dd.SparseGP.load(path)
    assert not (tmp_path / "ran").exists()
    torch.save({**content, "format": 2}, path)
    with pytest.raises(ValueError, match=r"format 2.*upgrade"):
        dd.SparseGP.load(path)


def test_a_failed_write_leaves_the_earlier_file(path, monkeypatch):
    model(*data()).save(path)
    earlier = path.read_bytes()

    def fail(content, file):
        file.write(b"half")
        raise OSError("disk full")

    monkeypatch.setattr(torch, "save", fail)
    with pytest.raises(OSError, match="disk full"):
        model(points(9), points(9)).save(path)
    assert path.read_bytes() == earlier and list(path.parent.iterdir()) == [path]
