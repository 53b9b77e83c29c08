"""A program written against the second release, whose output is kept in `second.json`.

It asks only for results that its arguments settle: warps and degrees are given. The record and the
two warped pickles were written by that release, and must never be regenerated.
"""

import inspect
import warnings

import jax
import numpy as np

import bernjax as bj
import bernjax.numpyro
import bernjax.sklearn

RNG = np.random.default_rng(2025)
X, COUNTS = RNG.lognormal(0.3, 0.6, 120), RNG.integers(0, 4, 120)
WEIGHTS, COVARIATES = RNG.uniform(0.5, 2, 120), RNG.normal(size=(120, 2))
TIMES = RNG.weibull(1.5, 120) * np.exp(COVARIATES @ [0.4, -0.2])
PAIRS = RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 120)
GRID, LEVELS = np.array([0.2, 0.7, 1.5, 4.0]), np.array([0.01, 0.3, 0.5, 0.95])
SQUARE = np.column_stack([LEVELS, LEVELS[::-1]])
WARP, POSITIVE = bj.Warp.lognormal(0.2, 0.7), (0, np.inf)


def signatures():
    """The parameters of the public functions, classes and methods, as (name, kind, default)."""
    functions = "fit fit_batch fit_copula fit_joint fit_regression null_proportion q_values"
    public = {name: getattr(bj, name) for name in functions.split()}
    public |= {name: getattr(bj, name) for name in ("Bernstein", "Copula", "Sketch")}
    public["numpyro.Bernstein"] = bernjax.numpyro.Bernstein
    public["numpyro.Copula"] = bernjax.numpyro.Copula
    public["sklearn.BernsteinDensity"] = bernjax.sklearn.BernsteinDensity
    regression, joint = _regression("hazards"), bj.fit_joint(PAIRS, warp="normal")
    methods = {
        "Bernstein": (bj.Bernstein, "from_logits"),
        "Censored": (bj.Censored, "from_events"),
        "Fit": (bj.Fit, "summary estimate plot"),
        "Warp": (bj.Warp, "normal lognormal log_prob cdf icdf"),
        "Copula": (
            bj.Copula,
            "from_logits log_prob prob cdf conditional_cdf conditional_icdf kendall_tau "
            "spearman_rho sample save",
        ),
        "copula fit": (bj.fit_copula(PAIRS, degree=2), "summary estimate plot"),
        "joint fit": (joint, "summary plot"),
        "joint": (joint.dist, "log_prob prob sample given save"),
        "regression": (regression, "standard_errors covariance summary predict estimate plot save"),
        "prediction": (
            regression.predict(COVARIATES[:2]),
            "log_prob prob cdf survival hazard icdf mean sample",
        ),
    }
    for title, (owner, names) in methods.items():
        public |= {f"{title}.{name}": getattr(owner, name) for name in names.split()}
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        for name, member in public.items()
    }


def _warped_distribution():
    d = bj.Bernstein([0.4, 0.1, 0.2, 0.3], (0.1, np.inf), warp=WARP)
    found = {name: getattr(d, name)(GRID) for name in ("log_prob", "cdf", "survival")}
    found |= {name: getattr(d, name)() for name in ("mean", "stddev")}
    return found | {"icdf": d.icdf(LEVELS), "draws": d.sample(jax.random.key(7), 4)}


def _density(data, **options):
    fit = bj.fit(data, degree=4, **options)
    return {
        "size": [fit.n, fit.converged],
        "log_likelihood": fit.log_likelihood,
        "weights": fit.dist.weights,
        "cdf": fit.dist.cdf(GRID),
    }


def _errors():
    fit = bj.fit(X, degree=2, warp=WARP)
    return {"covariance": fit.covariance(), "median": fit.estimate(lambda d: d.icdf(0.5))}


def _copula():
    fit = bj.fit_copula(PAIRS, degree=2)
    return {
        "size": [fit.n, fit.converged, fit.degree],
        "log_likelihood": fit.log_likelihood,
        "weights": fit.dist.weights,
    }


def _copula_distribution():
    c = bj.Copula([[0.3, 0.2], [0.2, 0.3]])
    return {
        "log_prob": c.log_prob(SQUARE),
        "cdf": c.cdf(SQUARE),
        "conditional": [c.conditional_cdf(LEVELS, 0.3), c.conditional_icdf(LEVELS, 0.3)],
        "dependence": [c.kendall_tau(), c.spearman_rho()],
        "balanced": bj.Copula.from_logits(COVARIATES[:2]).weights,
    }


def _regression(link, degree=3):
    response = bj.Censored.from_events(np.minimum(TIMES, 2), TIMES < 2)
    return bj.fit_regression(response, COVARIATES, POSITIVE, link=link, degree=degree)


def _coefficients(model):
    return {
        "size": [model.n, model.converged, model.degree],
        "log_likelihood": model.log_likelihood,
        "coefficients": model.coefficients,
        "errors": model.standard_errors(),
        "survival": model.predict(COVARIATES[:4]).survival(GRID),
    }


PARTS = {
    "warped distribution": _warped_distribution,
    "given warp": lambda: _density(X, warp=WARP, sample_weight=COUNTS),
    "named warp": lambda: _density(X, warp="lognormal"),
    "weighted": lambda: _density(X, warp=WARP, sample_weight=WEIGHTS, sampling="weighted"),
    "censored": lambda: _density(bj.Censored.from_events(np.minimum(X, 3), X < 3), warp=WARP),
    "sketch": lambda: _density(pickled()["warped_sketch"]),
    "errors": _errors,
    "copula": _copula,
    "copula distribution": _copula_distribution,
    "hazards": lambda: _coefficients(_regression("hazards")),
    "least squares": lambda: _coefficients(bj.fit_regression(X, COVARIATES, degree=0)),
}


def results(part):
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


def pickled():
    """The objects in the pickles."""
    return {
        "warped_sketch": bj.Sketch(POSITIVE, warp=WARP).update(X, COUNTS),
        "warped_bernstein": bj.Bernstein([0.25, 0.75], (0.5, np.inf), warp=WARP),
    }
