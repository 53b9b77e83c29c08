"""The choice of a warp: by the same penalised score as the degree, in the data's units."""

from dataclasses import replace

import jax
import numpy as np
from scipy.optimize import minimize

from bernjax._data.censored import Censored
from bernjax._data.data import Data
from bernjax._data.noisy import Noisy
from bernjax._data.sample import Admitted, Sample, placed
from bernjax._data.thinning import thinned, typical
from bernjax._data.ties import step_among
from bernjax._data.values import Values, refuse_infinite, refuse_outside
from bernjax._distribution.support import Support
from bernjax._distribution.warp import Warp
from bernjax._distribution.warped import Warped
from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._runtime.checks import refuse

from .constraint import Constraint, contradiction, on_unit_scale, unmet
from .families import Outline, families, normal, uniform
from .options import Effort, Options
from .programs import Request, solve_all

_PILOT_ROWS = 1024
_LARGEST_SIZE = 4096  # more data would only raise the degrees at which warps are compared
_RUNGS = (3, 7, 15, 31, 63, 127, 255)


def choose_warp(rows: Admitted, options: Options) -> Warp:
    if rows.source is None:
        raise ValueError(
            f'warp="{options.warp}" is estimated from the values, which a '
            f"{type(rows.data).__name__} does not keep. Fit a part of the data, and give that "
            "`fit.dist.warp` to the sketch: Sketch(support, warp=...)."
        )
    _refuse_unusable(rows, options.warp == "lognormal")
    if options.warp != "auto":
        low = _origin(rows.given) if options.warp == "lognormal" else -np.inf
        return _named(rows, Warp(low=low))

    data, counts, _ = thinned(rows.source, _PILOT_ROWS)
    size = float(rows.design.efficiency * rows.n)
    counts = counts * (min(size, _LARGEST_SIZE) / counts.sum())
    outline = _outline(data, counts, rows.given)
    if len(outline.x) < 2:
        return _without_spread(outline)
    if isinstance(data, Values) and (step := _step(rows)):
        data = Censored(data.values - step / 2, data.values + step / 2)
    pilot, floor = Admitted(data, counts, rows.given, counts.sum()), min(2 / size, 0.2)

    best, winner, errors = -np.inf, None, []
    for warp, charge in families(outline):
        if charge:
            warp = replace(warp, floor=floor * (options.constraint == Constraint()))
            warp = _polished(warp, pilot) if _is_censored(rows.data) else warp
        try:
            score = _score(placed(pilot, warp), options)
        except ValueError as error:  # this warp does not reach some row, or suit the constraint
            errors.append(error)
            continue
        if (score := score - charge) > best + 1e-3 or winner is None:
            best, winner = score, warp
    if winner is None:
        raise errors[0]
    return winner


def _score(sample: Sample, options: Options) -> float:
    """The best penalised score at a few degrees, going up while that pays."""
    options = options.suited_to(sample.support)
    if reason := contradiction(options.constraint, sample.support, options.top):
        raise unmet(options.constraint, reason)
    restriction = on_unit_scale(options.constraint, sample.support)
    nodes = sample.observations.coarse(64)
    rungs = np.array(options.candidates or _RUNGS)
    rungs = np.unique(rungs[rungs.searchsorted(_RUNGS).clip(max=len(rungs) - 1)])
    penalties, values, start = options.criterion.penalties(rungs, sample.n), np.zeros(0), None
    for degrees in np.split(rungs, range(4, len(rungs))):
        (solved,) = solve_all([Request(nodes, restriction, degrees, start)], Effort(), False)
        values = np.r_[values, solved.optimum.log_likelihood]
        start = solved.weights[-1, : degrees[-1] + 1]
        if not options.criterion.goes_on(rungs[: len(values)], values, sample.n):
            break
    scores = values - penalties[: len(values)]
    if restriction.is_free and 0 in (options.candidates or (0,)):
        scores = np.r_[scores, -options.criterion.penalties(np.zeros(1), sample.n)]
    return float(scores.max() + sample.base_log_likelihood)


def _limits(data: Data) -> tuple[np.ndarray, np.ndarray]:
    return data._limits()  # pyright: ignore


def _is_censored(data: Data) -> bool:
    return bool(np.not_equal(*_limits(data)).any())


def _origin(given: Support) -> float:
    return float(given.low) if given.low > -np.inf else 0.0


def _refuse_unusable(rows: Admitted, is_logged: bool) -> None:
    lower, upper = _limits(rows.data)
    if lower is upper:
        refuse_infinite(lower, rows.counts)
    if isinstance(rows.data, Values):
        refuse_outside(lower, rows.counts, rows.given)
    if is_logged and not isinstance(rows.data, Noisy):
        what = f"values are not above {_origin(rows.given):.10g}, as a lognormal's are"
        bad = (upper <= _origin(rows.given)) & (rows.counts > 0)
        refuse(bad, upper, what, 'Pass warp="auto".')


def _outline(data: Data, counts: AnyArray, given: Support) -> Outline:
    lower, upper = _limits(data)
    if isinstance(data, Noisy):  # reflected into the support
        x, noise = lower, float(np.average(data.sigma**2, weights=counts))
        x = 2 * np.clip(x, *given.ends) - x
    else:
        inner = np.where(lower < upper, np.maximum(lower, given.low), lower)
        x, noise = typical(inner, upper), 0.0
    used = np.isfinite(x) & (counts > 0)
    x, index = np.unique(x[used].astype(float).clip(*given.ends), return_inverse=True)
    return Outline(x, np.bincount(index, counts[used], len(x)), given, noise)


def _step(rows: Admitted) -> Scalar:
    x, counts, _, _ = _outline(rows.data, rows.counts, rows.given)
    return step_among(x, counts * max(rows.design.efficiency, 1))


def _without_spread(outline: Outline) -> Warp:
    if outline.given.length < np.inf:
        return uniform(outline.given)
    found = f"All the values are {outline.x[0]:.10g}" if len(outline.x) else "No limit is finite"
    raise ValueError(
        f"{found}, so no warp can be chosen from them. Pass both ends, as support=(a, b), or a "
        "warp such as bernjax.Warp.normal(0, 1)."
    )


def _named(rows: Admitted, axis: Warp) -> Warp:
    """The normal shape on this axis, by maximum likelihood."""
    given = Support.between(max(rows.given.low, axis.low), rows.given.high)
    outline = _outline(rows.data, rows.counts, given)
    if len(outline.x) < 2:
        _without_spread(outline._replace(given=Support.between(-np.inf, np.inf)))
    warp, is_cut = normal(axis, outline), given.low > axis.low or given.high < np.inf
    if isinstance(rows.data, Noisy) or not (is_cut or _is_censored(rows.data)):
        return warp
    return _polished(warp, rows)


def _polished(warp: Warp, rows: Admitted) -> Warp:
    """The warp that maximises the likelihood of censored or truncated rows, within reach."""
    present = rows.counts > 0
    lower, upper = (
        x[present].clip(*Warped.within(*rows.given.ends, warp).ends) for x in _limits(rows.data)
    )
    shares = rows.counts[present] / rows.counts.sum()

    def moved(shift: np.ndarray) -> Warp:
        return jax.tree.map(float, warp._moved(np.r_[shift, 0, 0]))

    def loss(shift: np.ndarray) -> float:
        logs = Warped.within(*rows.given.ends, moved(shift)).log_mass(lower, upper)
        return -float(shares @ np.maximum(logs, -1e6))

    origin, settings = loss(np.zeros(2)), {"ftol": 1e-13, "gtol": 1e-7}
    bounds = [(-3, 4), (-3, 4) if warp.flat else (-20, 20)]
    found = minimize(
        lambda shift: loss(shift) - origin, np.zeros(2), bounds=bounds, options=settings
    )
    return moved(found.x)
