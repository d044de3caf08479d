"""Speed beside a peer in the same run. Unset OPENBLAS_CORETYPE and OPENBLAS_L2_SIZE: they slow NumPy and SciPy."""

import gpytorch
import scipy.linalg.interpolative
import torch
from baselines import aca, gaussian, ours, randomized_svd, spectral_norm
from common import PlainGP, adam, cloud, matern, predict, regression_set, row, run_parts, scores, sgpr, timed
from plots import draw
from sklearn.kernel_approximation import Nystroem

import torchddgp as dd


def race(name, work, peer):
    """Turn about, so that a noisy moment hits both."""
    ours, theirs = map(min, zip(*((timed(work)[0], timed(peer)[0]) for _ in range(3)), strict=True))
    row(name, f"ours {ours:.3g} s", f"peer {theirs:.3g} s", f"{theirs / ours:.2g}x")


def step(arguments):
    """One loss and gradient at 36,000 rows and 512 fixed landmarks."""
    generator = torch.Generator().manual_seed(0)
    x, y = (torch.randn(shape, generator=generator).to(arguments.device) for shape in ((36_000, 8), (36_000,)))
    peer = sgpr(x, y)
    peer.kernel.inducing_points.requires_grad_(False)
    sparse = dd.SparseGP(x, y, kernel=matern(8).to(x.device), rank=512, neighbors=0)
    swapped = PlainGP(x, y, lambda noise: dd.CompressedKernel(matern(8), x, noise, rank=512))
    for name, model in (("SparseGP", sparse), ("CompressedKernel", swapped)):
        race(name, lambda model=model: model.loss().backward(), lambda: peer.loss().backward())


def fps(arguments):
    import fpsample

    for columns, name, peer in (
        (3, "fps_sampling", fpsample.fps_sampling),
        (3, "bucket_fps_kdline_sampling", lambda x, count: fpsample.bucket_fps_kdline_sampling(x, count, h=7)),
        (54, "fps_sampling", fpsample.fps_sampling),
    ):
        x = torch.rand(200_000, columns, generator=torch.Generator().manual_seed(0))
        moved = x.to(arguments.device)
        race(
            f"d = {columns}, {name}",
            lambda x=moved: dd.select(x, 512, selector="fps"),
            lambda x=x, peer=peer: peer(x.numpy(), 512),
        )


def decomposition(arguments):
    x = torch.randn(60_000, 8, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for columns in (256, 512):
        block = gaussian(30**0.5)(x, x[:columns])
        moved = block.to(arguments.device)
        ours = timed(lambda moved=moved: dd.interpolative_decomposition(moved, rank=256), 2)[0]
        theirs = timed(
            lambda block=block: scipy.linalg.interpolative.interp_decomp(block.numpy().T.copy("F"), 256, rand=False)
        )[0]
        row(f"{columns} columns", f"ours {ours:.3g} s", f"SciPy {theirs:.3g} s", f"{theirs / ours:.2g}x")


def compression(arguments):
    """Error against time on a symmetric matrix, which every peer can take."""
    panels = {}
    for name in ("covertype", "gas_drift"):
        x = cloud(arguments, name)[:8000]
        width = 0.2 * x.norm(dim=1).max().item()
        kernel, twin = gaussian(width), gpytorch.kernels.RBFKernel().to(x).requires_grad_(False)
        twin.lengthscale = x.new_tensor(width / 2**0.5)

        def squared(root):
            return root, root.T

        methods = {
            "ours, default": lambda rank, x=x, kernel=kernel: ours(kernel, x, None, rank),
            "ours, svd": lambda rank, x=x, kernel=kernel: ours(kernel, x, None, rank, method="svd"),
            "ACA": lambda rank, x=x, kernel=kernel: aca(kernel, x, x, rank)[:2],
            "scikit-learn Nystroem": lambda rank, x=x, width=width: squared(
                x.new_tensor(
                    Nystroem(gamma=width**-2, n_components=rank, random_state=0).fit_transform(x.cpu().numpy())
                )
            ),
            "GPyTorch pivoted Cholesky": lambda rank, x=x, twin=twin: squared(
                twin(x).pivoted_cholesky(rank, error_tol=0)
            ),
            "randomized SVD, full matrix": lambda rank, x=x, kernel=kernel: randomized_svd(kernel(x, x), rank),
        }
        matrix, panels[name] = kernel(x, x), {}
        norm = spectral_norm(matrix)
        for label, method in methods.items():
            runs = [timed(lambda method=method, rank=rank: method(rank)) for rank in (25, 100, 300)]
            panels[name][label] = [(seconds, spectral_norm(matrix, *factors) / norm) for seconds, factors in runs]
            row(name, label, *(f"{seconds:.2f} s, {error:.1e}" for seconds, error in panels[name][label]))
    draw(arguments.out / "compression.png", panels, 2, "seconds (ranks 25, 100, 300)", "relative error", log_x=True)


def forms(arguments):
    for name in ("pol", "elevators"):
        x, y, x_test, y_test = regression_set(arguments, name)
        for form in ("nystrom", "interpolative"):
            gp = dd.SparseGP(x, y, rank=128, neighbors=0, form=form)
            seconds, result = timed(lambda gp=gp, x_test=x_test: gp.fit(progress=False).predict(x_test))
            row(name, form, *scores(*result, y_test), seconds)


def landmarks(arguments):
    """512 learned landmarks, against 100 Adam steps of GPyTorch's SGPR."""
    for name in ("pol", "kin40k"):
        x, y, x_test, y_test = regression_set(arguments, name)
        gp, peer = dd.SparseGP(x, y, rank=512, neighbors=0, learn_landmarks=True), sgpr(x, y)
        for label, work in {
            "ours": lambda gp=gp, x_test=x_test: gp.fit(progress=False).predict(x_test),
            "SGPR": lambda peer=peer, x_test=x_test: predict(adam(peer, peer.loss, 100), x_test),
        }.items():
            seconds, result = timed(work)
            row(name, label, *scores(*result, y_test), seconds)


if __name__ == "__main__":
    parts = (step, fps, decomposition, compression, forms, landmarks)
    run_parts(__doc__, {part.__name__: part for part in parts})
