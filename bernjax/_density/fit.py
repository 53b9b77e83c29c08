"""The public functions `fit`, `fit_batch` and `optimality_gap`."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, cast, is_traced, nan_unless
from bernjax._core.checks import real_array
from bernjax._core.compiling import beside, lenient, on_automatic_axes
from bernjax._core.parallel import progress_bar, together
from bernjax._data.batch import Inputs, concrete_rows, traced_rows
from bernjax._data.intake import check_sampling
from bernjax._data.kinds import Data
from bernjax._data.sample import prepare
from bernjax._distribution.bernstein import Bernstein

from .batch import fit_all
from .constraint import Constraint
from .estimators import Estimator
from .options import Options, parse
from .outcome import Labels
from .programs import gap_from, in_chunks, value_and_gradient
from .result import Fit


def fit(
    data: Any,
    support: Sequence[Any] | None = None,
    *,
    degree: int | Sequence[int] | None = None,
    criterion: str = "penalized",
    solver: str = "newton",
    polish: bool = True,
    sample_weight: Any = None,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
    warp: Any = None,
    sampling: str = "independent",
    smooth: bool = False,
    clusters: Any = None,
    discrete: bool = False,
    point_masses: Any = (),
) -> Fit:
    """Estimate a density by maximum likelihood.

    The exact fit, which is the default, chooses a degree and certifies its maximum. The smooth fit
    keeps a high degree and penalises roughness. It is faster, and safer on data as they come.

    Concrete data are fitted in float64. Under `jit`, `vmap` or `grad` the fit runs in the caller's
    precision, and `status` and `converged` carry what would have been an error or a warning.

    Args:
        data: Real numbers, or a `Grouped`, `Censored`, `Noisy` or `Sketch`.
        support: The ends (a, b). One that is None or infinite is chosen from the data, or with a
            warp is left open.
        degree: A number fixes the degree, and a sequence lists the candidates. None searches from
            0 to at most 1,000, or to 127 under a trace.
        criterion: How to choose among the candidates: "penalized", the log-likelihood less a
            price on the root of the degree; "changepoint", the paper's rule; "aic"; "bic"; or
            "average", which mixes them by their score.
        solver: "newton", "bfgs" or "em".
        polish: Whether "bfgs" and "em" finish with Newton steps.
        sample_weight: A count for each row: 3 is three copies, and 0 is no observation.
        constraint: What is known about the density.
        init: Where to start: "uniform", "binomial", "empirical", "moment", or weights.
        tol: The gap to reach: 1e-6 in float64 and 1e-3 in float32, or what rounding allows.
        max_steps: The most steps that `solver` takes at a degree, not counting the polish.
        nan_policy: "raise" or "omit".
        progress: Whether to show a bar. None shows one for long work that someone may be watching.
        warp: "auto" chooses tails to suit the data. "normal", "lognormal", "logistic" and
            "loglogistic" estimate those. A `Warp`, or any object with `cdf`, `log_prob` and `icdf`,
            is used as it is.
        sampling: "independent"; "weighted", for survey or importance weights; or "chain", for rows
            that are in order and autocorrelated.
        smooth: Whether to make the smooth fit. With an open end, it implies `warp="auto"`. It has
            one `degree`, by default 1,000, and one constraint, `symmetric`. It refuses `criterion`,
            `solver`, `polish` and `init`.
        clusters: A label for each row, shared by rows that depend on each other. The errors then
            come from the differences between clusters, and the smoothness allows for them.
        discrete: Whether the values are whole numbers. The ends of the support are then the least
            and the greatest possible value, and `dist` is a `Discrete`, or an `Inflated` of one if
            single values get extra mass.
        point_masses: Values that have a probability of their own, such as [0]; or "auto", to find
            them in concrete data. `dist` is then an `Inflated`.

    >>> fit = bj.fit(bj.datasets.old_faithful().eruptions, support=(0, 7))
    >>> print(fit.converged, f"{fit.dist.mode():.1f}")
    True 4.5
    """
    options, start, warp = parse(
        degree,
        criterion,
        solver=solver,
        polish=polish,
        constraint=constraint,
        init=init,
        tol=tol,
        max_steps=max_steps,
        nan_policy=nan_policy,
        sampling=sampling,
        warp=warp,
        smooth=smooth,
        has_open_end=partial(_has_open_end, data, support),
        steps=(discrete, point_masses),
    )
    given = Inputs(data, support, sample_weight, clusters, warp)
    if is_traced(given, start):
        return on_automatic_axes(partial(_fit_traced, options=options), given, start)
    with beside(data), progress_bar(progress, None, " degrees") as bar:
        result = fit_concrete(given, options, start)
        bar.update(len(result._outcome.path.degrees))
    return result._warned()


def fit_concrete(given: Inputs, options: Options, start: AnyArray | None = None) -> Fit:
    """One concrete sample, without a warning."""
    estimator = Estimator.of(options)
    outcome = estimator.fit_one(estimator.read(given), start)
    return Fit._from_outcome(outcome, options, Labels.of(given.data))


def _has_open_end(data: Any, support: Any) -> bool:
    """Whether some sample has one, and rows to choose a warp from. A sketch has none."""
    samples = data.values() if isinstance(data, Mapping) else data
    first = next(iter(samples), None) if isinstance(data, list | tuple | Mapping) else data
    if isinstance(first, Data) and first._limits() is None:
        return False
    ends = jax.tree.leaves(support, is_leaf=lambda end: end is None)
    known = (end for end in ends if not is_traced(end))
    return any(end is None or np.isinf(real_array(end, "support")).any() for end in known)


@lenient()
def _fit_traced(given: Inputs, start: AnyArray | None, options: Options) -> Fit:
    if options.steps.values is None:
        raise TypeError(
            'point_masses="auto" needs concrete data, since their number shapes the result. '
            "List the values, as in point_masses=[0], or fit outside jit, vmap or grad."
        )
    estimator = Estimator.of(options)
    outcome = estimator.fit_traced(estimator.read(given, is_traced=True), start)
    names = "solution", "weights", "log_likelihood", "masses"
    results = {name: getattr(outcome, name) for name in names}
    outcome = outcome._replace(**nan_unless(~jnp.isnan(outcome.weights[0]), results, given))
    return Fit._from_outcome(outcome, options)


def _fit_traced_rows(options: Options, given: Inputs, start: AnyArray | None) -> Fit:
    arrays, axes = traced_rows(given)
    return jax.vmap(partial(_fit_traced, start=start, options=options), (axes,))(arrays)


def fit_batch(
    data: Any,
    support: Sequence[Any] | None = None,
    *,
    degree: int | Sequence[int] | None = None,
    criterion: str = "penalized",
    solver: str = "newton",
    polish: bool = True,
    sample_weight: Any = None,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    progress: bool | None = None,
    warp: Any = None,
    sampling: str = "independent",
    smooth: bool = False,
    clusters: Any = None,
    discrete: bool = False,
    point_masses: Any = (),
) -> Fit:
    """`fit` for each of many samples, on all cores and devices.

    `data` is a 2-D array with a sample in each row, a list or a dict of samples, or a pandas
    groupby of one column. Every field of the result has a leading axis. `fits[i]` is row i's `Fit`,
    and `fits.loc[key]` a group's. A row that cannot be fitted is marked in `status` and has NaN
    results. One warning names all rows whose status is not OK.

    The arguments are those of `fit`. `support` may also be a list with a pair for each row, or a
    tuple (lows, highs) whose ends have an entry for each row. `sample_weight` and `clusters` are
    laid out like `data`, or are one vector for all rows, or a column of the frame that was grouped.
    A `Warp`'s parameters may have an entry for each row.

    >>> rng = np.random.default_rng(0)
    >>> fits = bj.fit_batch([rng.beta(2, 5, n) for n in (50, 80, 120)], (0, 1))
    >>> print(fits.n, fits.converged.all())
    [ 50  80 120] True
    """
    parsed = partial(
        parse,
        degree,
        criterion,
        solver=solver,
        polish=polish,
        constraint=constraint,
        init=init,
        tol=tol,
        max_steps=max_steps,
        nan_policy=nan_policy,
        sampling=sampling,
        warp=warp,
        smooth=smooth,
        has_open_end=partial(_has_open_end, data, support),
        steps=(discrete, point_masses),
    )
    if is_traced(data, support, sample_weight, clusters, init, warp):
        options, start, warp = parsed()
        given = Inputs(data, support, sample_weight, clusters, warp)
        like = partial(data.sum, axis=1) if isinstance(data, jax.Array) and data.ndim == 2 else int
        return on_automatic_axes(partial(_fit_traced_rows, options), given, start, like=like)
    with together():
        options, start, warp = parsed()
        check_sampling(sampling, clusters)
        rows, keys = concrete_rows(Inputs(data, support, sample_weight, clusters, warp))
    with beside(data):
        batch = fit_all(rows, keys, options, start, progress)
    return Fit._from_outcome(batch, options, Labels.of(data, keys))


def optimality_gap(dist: Bernstein, data: Any, sample_weight: Any = None) -> Scalar:
    """The most by which any weights of the same degree and support could beat `dist` on `data`.

    The gap is in log-likelihood, and is zero only at the maximum. It is for the raw data, however
    many, and for the problem without constraints. Under a warp with a `floor`, it is to the weights
    that keep that share uniform.

    >>> gap = bj.optimality_gap(bj.Bernstein([0.5, 0.5]), [0.1, 0.1, 0.1, 0.9])
    >>> print(f"{gap:.4f}")
    1.3459
    """
    if not isinstance(dist, Bernstein):
        raise TypeError(
            f"dist must be a Bernstein, such as `fit.dist`, not {type(dist).__name__}. For a fit "
            "with `discrete` or `point_masses`, see its `gap`."
        )
    if dist.batch_shape:
        raise ValueError(
            f"dist is a batch of shape {dist.batch_shape}. Certify one distribution at a time, "
            "such as `fits[0].dist`, or use `jax.vmap`."
        )
    floor = 0.0 if dist._warp is None or dist._warp.floor is None else dist._warp.floor
    if not is_traced(dist, data, sample_weight):
        observations = prepare(data, dist.support, sample_weight, dist._warp).observations
        weights = real_array(dist.weights, "weights").astype(float)
        value, gradient = in_chunks(observations, weights / weights.sum())
        return gap_from(value, gradient, observations.counts.sum(), cast(floor, float, np))[()]
    with lenient():
        sample = prepare(data, dist.support, sample_weight, dist._warp, is_traced=True)
        weights = dist.weights / jax.lax.stop_gradient(jnp.sum(dist.weights))
        value, gradient = value_and_gradient(sample.observations, weights, dist.degree)
        gap = gap_from(value, gradient, sample.observations.counts.sum(), floor)
        return jnp.where(sample.valid, gap, jnp.inf)
