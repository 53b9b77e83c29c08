"""A program written against the third release, whose output is kept in `third.json`.

That release wrote the record and every file in `third/`, and they must never be regenerated.
"""

import inspect
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions

import bernjax as bj
import bernjax.numpyro
import bernjax.sklearn

RNG = np.random.default_rng(2026)
X, UNIT = RNG.lognormal(0.3, 0.6, 120), RNG.beta(2, 5, 120)
WEIGHTS, COVARIATES = RNG.uniform(0.5, 2, 120), RNG.normal(size=(120, 2))
TIMES = RNG.weibull(1.5, 120) * np.exp(COVARIATES @ [0.4, -0.2])
PAIRS = RNG.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 120)
CLUSTERS, OUTPUTS = np.arange(120) // 4, RNG.normal(size=(2, 24))
GRID, LEVELS = np.array([0.2, 0.7, 1.5, 4.0]), np.array([0.01, 0.3, 0.5, 0.95])
WARP, POSITIVE = bj.Warp.lognormal(0.2, 0.7), (0, np.inf)
SEEN = bj.Censored.from_events(np.minimum(TIMES, 2), TIMES < 2)


def signatures():
    """The parameters of every export and its public methods, as (name, kind, default)."""
    results = {"CopulaFit", "Fit", "JointFit", "ModelFit", "Regression"}  # users do not make these
    public = {}
    for module in (bj, bernjax.numpyro, bernjax.sklearn):
        for name in set(module.__all__) - {"datasets", "FitWarning", "Status"}:
            export, title = getattr(module, name), f"{module.__name__}.{name}"
            public |= {} if name in results else {title: export}
            for key, member in inspect.getmembers(export, inspect.isroutine):
                is_ours = str(getattr(member, "__module__", "")).startswith("bernjax")
                if key[0] != "_" and is_ours and callable(member):
                    public[f"{title}.{key}"] = member
    return {
        name: [
            [p.name, p.kind.name, repr(p.default)]
            for p in inspect.signature(member).parameters.values()
        ]
        for name, member in sorted(public.items())
    }


def _distribution(d):
    found = {name: getattr(d, name)(GRID[:, None]) for name in ("log_prob", "log_cdf", "crps")}
    return found | {"icdf": d.icdf(LEVELS[:, None]), "mass": d.log_mass(0.5, 2.0)}


def _density(fit):
    return {
        "size": [fit.n, fit.converged, fit.status],
        "log_likelihood": fit.log_likelihood,
        "cdf": fit.dist.cdf(GRID),
        "median": fit.estimate(lambda d: d.icdf(0.5)),
        "table": [fit.to_dict()[name] for name in ("value", "standard_error", "lower", "upper")],
    }


def _gamma(p, x):
    return jax.scipy.stats.gamma.logpdf(x, jnp.exp(p["shape"]), scale=jnp.exp(p["scale"]))


def _model(**options):
    fit = bj.fit_model(_gamma, {"shape": 0.0, "scale": 0.0}, X, **options)
    return {
        "size": [fit.n, fit.converged, fit.status],
        "params": [fit.params["shape"], fit.params["scale"], fit.log_likelihood],
        "information": fit.information(),
        "covariance": fit.covariance(),
        "mean": fit.estimate(lambda p: jnp.exp(p["shape"] + p["scale"])),
    }


def _regression():
    options = {"link": "hazards", "degree": 3, "sample_weight": WEIGHTS, "clusters": CLUSTERS}
    return bj.fit_regression(SEEN, COVARIATES, POSITIVE, **options)


def about_regression(model):
    return {
        "coefficients": [model.coefficients, model.standard_errors()],
        "survival": model.estimate(lambda m: m.predict(COVARIATES[:2]).survival(0.7)),
    }


def _copula():
    fit = bj.fit_copula(PAIRS, degree=2, clusters=CLUSTERS)
    return {"weights": fit.dist.weights, "tau": fit.estimate(lambda c: c.kendall_tau())}


PARTS = {
    "head": lambda: _distribution(bj.Head(POSITIVE)(OUTPUTS)),
    "logistic warp": lambda: _distribution(bj.Bernstein([0.4, 0.6], warp=bj.Warp.logistic(1, 2))),
    "smooth": lambda: _density(bj.fit(UNIT, (0, 1), smooth=True)),
    "smooth, clustered": lambda: _density(bj.fit(X, warp=WARP, smooth=True, clusters=CLUSTERS)),
    "exact, weighted": lambda: _density(
        bj.fit(X, degree=4, warp="lognormal", sample_weight=WEIGHTS, sampling="weighted")
    ),
    "model": _model,
    "model, clustered": lambda: _model(
        sample_weight=WEIGHTS, sampling="weighted", clusters=CLUSTERS
    ),
    "regression": lambda: about_regression(_regression()),
    "copula": _copula,
}


def results(part):
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        return {name: np.asarray(value, float).tolist() for name, value in PARTS[part]().items()}


def saved():
    """The objects in the JSON files."""
    return {
        "head": bj.Head(POSITIVE)(OUTPUTS),
        "smooth": bj.fit(X, smooth=True).dist,
        "copula": bj.fit_copula(PAIRS).dist,
        "joint": bj.fit_joint(PAIRS, warp="logistic").dist,
        "regression": _regression(),
    }


def pickled():
    """The objects in the pickles."""
    foreign = numpyro.distributions.LogNormal(0.2, 0.7)
    return {
        "head": bj.Head(POSITIVE)(OUTPUTS),
        "numpyro_bernstein": bj.Bernstein([0.25, 0.75], (0.5, np.inf), warp=foreign),
        "numpyro_sketch": bj.Sketch(POSITIVE, warp=foreign).update(X),
        "logistic_sketch": bj.Sketch(None, warp=bj.Warp.logistic(1, 2)).update(X, WEIGHTS),
    }


def described(thing):
    """Numbers that show whether a saved thing came back whole."""
    with jax.enable_x64(True), warnings.catch_warnings(action="ignore", category=bj.FitWarning):
        if isinstance(thing, bj.Regression):
            found = jax.tree.leaves(about_regression(thing))
        elif isinstance(thing, bj.Sketch):
            fit = bj.fit(thing + thing.update([0.5]), degree=3)
            found = [thing.n, fit.log_likelihood, fit.dist.cdf(GRID)]
        elif isinstance(thing, bj.Bernstein):
            found = [thing.log_prob(GRID[:, None]), thing.icdf(0.3)]
        else:
            found = [thing.log_prob(np.c_[LEVELS, LEVELS[::-1]])]
    return np.concatenate([np.ravel(part) for part in found]).tolist()
