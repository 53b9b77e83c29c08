"""A program written against the first release, whose output is kept in `record.json`.

The record and the two pickles were written by that release, and must never be regenerated.
"""

import inspect
import warnings

import jax
import numpy as np

import bernjax as bj
import bernjax.numpyro
import bernjax.sklearn

RNG = np.random.default_rng(2016)
X, COUNTS = RNG.beta(2, 5, 120), RNG.integers(0, 4, 120)
NOISE, ROWS, MANY = RNG.normal(0, 0.05, 120), RNG.beta(3, 2, (4, 60)), RNG.beta(2, 3, 30_000)
GRID = np.linspace(-0.1, 1.1, 13)


def signatures():
    """The parameters of every public function, class and method, as (name, kind, default)."""
    public = {name: getattr(bj, name) for name in bj.__all__ if name != "datasets"}
    public["numpyro.Bernstein"] = bernjax.numpyro.Bernstein
    public["sklearn.BernsteinDensity"] = bernjax.sklearn.BernsteinDensity
    for name in ("Fit", "Status", "FitWarning"):
        del public[name]  # users do not construct these
    for owner in (bj.Bernstein, bj.Fit, bj.Grouped, bj.Sketch, bernjax.sklearn.BernsteinDensity):
        for name in dir(owner):
            if name[0] != "_" and inspect.isroutine(method := getattr(owner, name)):
                public[f"{owner.__name__}.{name}"] = method
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        for name, member in public.items()
        if not name.endswith("_request")  # scikit-learn writes these
    }


def _report(fit):
    return {
        "choice": [fit.degree, int(fit.status), fit.n, fit.converged, fit.dist.degree],
        "support": fit.dist.support,
        "log_likelihood": fit.log_likelihood,
        "weights": fit.dist.weights,
        "degrees": fit.path.degrees,
        "score": np.nan_to_num(fit.path.score, neginf=0),
        "estimate": fit.estimate(lambda d: d.mean()),
    }


def _distribution():
    d = bj.Bernstein([0.4, 0.1, 0.2, 0.3], (0.1, 0.9))
    found = {name: getattr(d, name)(GRID) for name in ("prob", "cdf", "survival")}
    found |= {name: getattr(d, name)() for name in ("mean", "stddev", "entropy", "mode")}
    return found | {
        "log_prob": d.log_prob(GRID[3:10]),
        "icdf": d.icdf([0, 0.01, 0.5, 1]),
        "draws": d.sample(jax.random.key(7), (3, 5)),
        "batch draws": bj.Bernstein(np.eye(3)).sample(jax.random.PRNGKey(1), 4),
        "moment": d.moment(3),
        "elevated": d.elevate(6).weights,
        "scipy": d.to_scipy().stats("mvsk"),
        "fisher": bj.fisher_information(d),
        "leaves": np.hstack(jax.tree.leaves(d)),
    }


def _batch():
    fits = bj.fit_batch(ROWS, (0, 1))
    return {"degree": fits.degree, "weights": fits.dist.weights, "row": fits[1].dist.weights}


def _weights():
    fit = bj.fit(X, (0, 1), degree=4)
    return {"information": fit.information(), "covariance": fit.covariance()}


def _others():
    p = bj.datasets.golub_pvalues()
    return {
        "null": bj.null_proportion(p),
        "q": bj.q_values(p[:20], 0.5),
        "bound": bj.degree_lower_bound(X, (0, 1), jackknife=True),
        "vitale": bj.vitale(X, None, 5).weights,
        "gap": bj.optimality_gap(bj.Bernstein([0.5, 0.3, 0.2]), X, COUNTS),
    }


_FITS = {
    "default": lambda: bj.fit(X),
    "faithful": lambda: bj.fit(bj.datasets.old_faithful().eruptions, (0, 7)),
    "rounded": lambda: bj.fit(X.round(1), (0, 1)),
    "spike": lambda: bj.fit(np.r_[X, np.zeros(40)], (0, 1), degree=range(30)),
    "counts": lambda: bj.fit(X, (0, np.inf), degree=9, sample_weight=COUNTS),
    "average": lambda: bj.fit(X, (0, 1), criterion="average", degree=range(20)),
    "changepoint": lambda: bj.fit(X, (0, 1), criterion="changepoint", degree=range(2, 40)),
    "bic, em": lambda: bj.fit(X, (0, 1), criterion="bic", degree=range(12), solver="em"),
    "constraint": lambda: bj.fit(X, (0, 1), constraint=bj.Constraint(shape="unimodal", mean=0.3)),
    "grouped": lambda: bj.fit(bj.Grouped(*np.histogram(X, 9)[::-1])),
    "censored": lambda: bj.fit(bj.Censored(X, np.where(NOISE > 0.03, np.inf, X))),
    "noisy": lambda: bj.fit(bj.Noisy(X + NOISE, 0.05), (0, 1)),
    "sketched": lambda: bj.fit(MANY, (0, 1)),
    "traced": lambda: jax.jit(lambda x: bj.fit(x, degree=range(12)))(X),
}
PARTS = {name: lambda fit=fit: _report(fit()) for name, fit in _FITS.items()}
PARTS |= {"distribution": _distribution, "batch": _batch, "weights": _weights, "others": _others}


def results(part):
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


def pickled():
    """The objects in the pickles."""
    return {
        "sketch": bj.Sketch((0, 1)).update(X, COUNTS),
        "bernstein": bj.Bernstein([[0.25, 0.75], [1.0, 0.0]], (0, [7.0, 8.0])),
    }
