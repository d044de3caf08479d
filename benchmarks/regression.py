"""Accuracy, time and peak memory on real data, each run in a new process. Needs --data."""

import os
from typing import NamedTuple

import gpytorch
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
EXACT_ROWS = 16_000
PILOT_ROWS = 1000
# These cannot be stopped part-way, so they fit as many rows as the limit allows. Time grows as this power of the rows.
GROWTH = {"gpboost": 1, "higp": 2}


class Budget(NamedTuple):
    seconds: float
    rows: int


def ours(x, y, x_test, budget):
    return dd.SparseGP(x, y).fit(progress=False).predict(x_test)


def exact(x, y, x_test, budget):
    """One dense solve, at our hyperparameters: fitting them exactly would take dozens."""
    fitted = dd.SparseGP(x, y).fit(progress=False)
    modules = {name: getattr(fitted, name) for name in ("kernel", "mean", "likelihood")}
    return dd.SparseGP(x, y, neighbors=len(x), rank=1, **modules).predict(x_test)


def gpytorch_sgpr(x, y, x_test, budget):
    model = sgpr(x, y)
    return predict(adam(model, model.loss, 100, budget.seconds), x_test)


class SVGP(gpytorch.models.ApproximateGP):
    def __init__(self, inducing):
        distribution = gpytorch.variational.CholeskyVariationalDistribution(len(inducing))
        super().__init__(gpytorch.variational.VariationalStrategy(self, inducing, distribution))
        self.mean, self.kernel = gpytorch.means.ConstantMean(), matern(inducing.shape[1])
        self.likelihood = gpytorch.likelihoods.GaussianLikelihood()

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def gpytorch_svgp(x, y, x_test, budget):
    model = SVGP(x[torch.randperm(len(x))[:512]]).to(x.device)
    bound = gpytorch.mlls.VariationalELBO(model.likelihood, model, len(x))

    def loss():
        batch = torch.randint(len(x), (1024,))
        return -bound(model(x[batch]), y[batch])

    return predict(adam(model, loss, 10**6, budget.seconds, rate=0.01), x_test)


def gpboost_vecchia(x, y, x_test, budget):
    """Hyperparameters from the budget's rows, and predictions from all rows."""
    import gpboost

    x, y, x_test = (part.cpu().double().numpy() for part in (x, y, x_test))
    varies = x[: budget.rows].std(0) > 1e-12  # It refuses a constant column.
    x, x_test = x[:, varies], x_test[:, varies]
    options = {"cov_function": "matern_ard", "cov_fct_shape": 1.5, "gp_approx": "vecchia"}
    fitted = gpboost.GPModel(gp_coords=x[: budget.rows], **options)
    fitted.fit(y=y[: budget.rows])
    parameters = fitted.get_cov_pars(format_pandas=False)
    model = gpboost.GPModel(gp_coords=x, **options)
    result = model.predict(y=y, gp_coords_pred=x_test, cov_pars=parameters, predict_var=True)
    return torch.tensor(result["mu"]), torch.tensor(result["var"])


def higp_default(x, y, x_test, budget):
    """The budget's rows alone, since its prediction is quadratic too. In float32 it returned NaN."""
    import higp

    inputs = (x[: budget.rows].cpu().T, y[: budget.rows].cpu(), x_test.cpu().T, torch.zeros(len(x_test)))
    result = higp.ezgpr_torch(*inputs, kernel_type=higp.Matern32Kernel, adam_lr=0.1, dtype_torch=torch.float64)
    return torch.tensor(result.prediction_mean), torch.tensor(result.prediction_stddev) ** 2


METHODS = {
    "ours": ours,
    "exact": exact,
    "SGPR": gpytorch_sgpr,
    "SVGP": gpytorch_svgp,
    "gpboost": gpboost_vecchia,
    "higp": higp_default,
}


class Result(NamedTuple):
    rmse: float
    nll: float
    coverage: float
    seconds: float
    peak_mib: int
    rows: int


def measure(arguments, name, method, rows, pilot=False):
    os.dup2(2, 1)  # The peers' chatter must not break up the table.
    torch.manual_seed(0)
    x, y, x_test, y_test = regression_set(arguments, name)
    if method in GROWTH:
        order = torch.randperm(len(x))[: rows if pilot else None]
        x, y = x[order], y[order]
    seconds, (mean, variance) = timed(lambda: METHODS[method](x, y, x_test, Budget(arguments.limit, rows)))
    return *scores(mean.cpu(), variance.cpu(), y_test.cpu()), seconds, round(peak_mib()), rows


def within_limit(arguments, name, method, rows):
    """A `Result`, or None. If the run sized by the pilot takes three times the limit, the pilot's result stands."""
    if method not in GROWTH:
        result = in_new_process(measure, arguments, name, method, rows)
        return result and Result(*result)
    pilot = in_new_process(measure, arguments, name, method, PILOT_ROWS, True, limit=3 * arguments.limit)
    if pilot is None:
        return None
    affordable = PILOT_ROWS * max(1, arguments.limit / Result(*pilot).seconds) ** (1 / GROWTH[method])
    rows = min(rows, round(affordable / 100) * 100)
    return Result(*(in_new_process(measure, arguments, name, method, rows, limit=3 * arguments.limit) or pilot))


if __name__ == "__main__":
    options = parser(__doc__, SETS)
    options.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    options.add_argument("--limit", type=float, default=45, help="seconds of training for each peer")
    arguments = parse(options, SETS)
    if arguments.data is None:
        options.error("--data is required")
    row("set", "method", "RMSE", "NLL", "coverage", "seconds", "peak MiB", "rows fitted")
    panels = {}
    for name in arguments.parts:
        rows = len(regression_set(arguments, name)[0])
        for method in arguments.methods:
            if method == "exact" and rows > EXACT_ROWS:
                continue
            result = within_limit(arguments, name, method, rows)
            row(name, method, *(result or ["no result"]))
            if result:
                panels.setdefault(name, {})[method] = [(result.seconds, result.rmse)]
    draw(arguments.out / "regression.png", panels, 4, "seconds", "test RMSE", log_x=True)
