"""Accuracy, time and peak memory on real data, each run in a new process. Needs --data."""

import gpytorch
import numpy as np
import torch
from common import (
    adam,
    in_new_process,
    matern,
    parse,
    parser,
    peak_mib,
    predict,
    regression_set,
    row,
    scores,
    sgpr,
    timed,
)
from plots import draw

import torchddgp as dd

SETS = ("pol", "elevators", "bike", "kin40k", "protein", "keggdirected", "heaton_modis", "nyc_flights")
EXACT_ROWS = 14_000


def ours(x, y, x_test, limit):
    return dd.SparseGP(x, y).fit(progress=False).predict(x_test)


def exact(x, y, x_test, limit):
    """One dense solve, at our hyperparameters: fitting them exactly would take dozens."""
    fitted = dd.SparseGP(x, y).fit(progress=False)
    modules = {name: getattr(fitted, name) for name in ("kernel", "mean", "likelihood")}
    return dd.SparseGP(x, y, neighbors=len(x), rank=1, **modules).predict(x_test)


def gpytorch_sgpr(x, y, x_test, limit):
    model = sgpr(x, y)
    return predict(adam(model, model.loss, 100, limit), x_test)


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
        self.mean, self.kernel = gpytorch.means.ConstantMean(), matern(inducing.shape[1])
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def gpytorch_svgp(x, y, x_test, limit):
    model = SVGP(x[torch.randperm(len(x))[:512]]).to(x.device)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))

    def loss():
        batch = torch.randint(len(x), (1024,))
        return -bound(model(x[batch]), y[batch])

    return predict(adam(model, loss, 10**6, limit, rate=0.01), x_test)


def gpboost_vecchia(x, y, x_test, limit):
    import gpboost

    x, y, x_test = (part.cpu().double().numpy() for part in (x, y, x_test))
    model = gpboost.GPModel(gp_coords=x, cov_function="matern_ard", cov_fct_shape=1.5, gp_approx="vecchia")
    model.fit(y=y, X=np.ones((len(x), 1)))
    result = model.predict(gp_coords_pred=x_test, X_pred=np.ones((len(x_test), 1)), predict_var=True)
    return torch.tensor(result["mu"]), torch.tensor(result["var"])


def higp_default(x, y, x_test, limit):
    import higp

    inputs = (x.cpu().T, y.cpu(), x_test.cpu().T, torch.zeros(len(x_test)))
    result = higp.ezgpr_torch(*inputs, kernel_type=higp.Matern32Kernel, adam_lr=0.1, print_info=False)
    return torch.tensor(result.prediction_mean), torch.tensor(result.prediction_stddev) ** 2


METHODS = {
    "ours": ours,
    "exact": exact,
    "SGPR": gpytorch_sgpr,
    "SVGP": gpytorch_svgp,
    "gpboost": gpboost_vecchia,
    "higp": higp_default,
}


def measure(arguments, name, method):
    torch.manual_seed(0)
    x, y, x_test, y_test = regression_set(arguments, name)
    seconds, (mean, variance) = timed(lambda: METHODS[method](x, y, x_test, arguments.limit))
    return *scores(mean.cpu(), variance.cpu(), y_test.cpu()), seconds, round(peak_mib())


if __name__ == "__main__":
    options = parser(__doc__, SETS)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--limit", type=float, default=6, help="seconds of training for SGPR and SVGP")
    options.add_argument("--deadline", type=float, default=12, help="seconds after which gpboost and higp are stopped")
    arguments = parse(options, SETS)
    if arguments.data is None:
        options.error("--data is required")
    row("set", "method", "RMSE", "NLL", "coverage", "seconds", "peak MiB")
    panels = {}
    for name in arguments.parts:
        for method in arguments.methods:
            if method == "exact" and len(regression_set(arguments, name)[0]) > EXACT_ROWS:
                continue
            limit = arguments.deadline if method in ("gpboost", "higp") else None
            result = in_new_process(measure, arguments, name, method, limit=limit)
            row(name, method, *(result or ["no result"]))
            if result:
                panels.setdefault(name, {})[method] = [(result[3], result[0])]
    draw(arguments.out / "regression.png", panels, 4, "seconds", "test RMSE", log_x=True)
