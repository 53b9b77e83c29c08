"""`estimate`: the error and the interval of any function of any fitted model.

A model gives its `Uncertainty`: parameters, their covariance, and a function that builds the model
from them. The delta method then differentiates the user's function along each direction of the
covariance. The slopes' root sum of squares is the standard error, and the interval reaches z
errors. For a simultaneous band, z is raised until all the entries' intervals hold at once.

A straight line is not always enough, and the rest is data that a model may add.

- By default the function is probed along its steepest direction. If it stays positive, or below 1,
  where its tangent does not, the interval is taken on a log or a logit scale.
- Parameters on a `boundary` have one-sided directions, along which the interval is widened. It is
  then cut to the range that the function shows at any `extremes`.
- An interval stops where it would take a parameter past its `limits`.
- A small `size` lengthens z to Student's t.
- Where the data end before the distribution does, the interval holds for any `tail`.

Concrete fits are worked out by NumPy. Only the user's function may need JAX.
"""

import numbers
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from types import ModuleType
from typing import Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.errors import ConcretizationTypeError, TracerArrayConversionError

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    Scalar,
    T,
    cast,
    in_jax,
    is_traced,
    map_first_axis,
    matmul,
    may_be_set,
    namespace,
    on_host,
    precision,
    special,
)
from bernjax._core.compiling import calling_user_code, float64, lenient
from bernjax._core.status import warn
from bernjax._report.tables import Z95, Estimate

from .covariance import Covariance

_DRAWS = 4000  # they give a band's critical value to about 1%
_PROBED = 16  # entries whose directions are probed; neighbours on a curve have much the same one
# In half-widths of an interval, away from 0. A bound further than 4 hardly bends it, and the short
# step finds a change of sign that a longer one would miss where the function turns back.
_PROBE_LENGTHS = (-1, 1, -0.25, -4, 4)
_SMALL_SAMPLE = 30  # below this effective size, Student's t takes the place of the normal
AT_ONCE, NEVER = 1e6, 0.0  # how fast time runs after follow-up, in the models of an `OpenTail`


class NotTraceable(TypeError):
    """A user's function left JAX."""


def check_request(fn: object, level: object, argument: str) -> None:
    if not callable(fn):
        raise TypeError(f"fn must be a function of {argument}.")
    if not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be between 0 and 1, such as 0.95, not {level!r}.")


def called(fn: Callable[[T], object], argument: T, dtype: np.dtype) -> Array:
    """The user's function, with its faults put into words."""
    try:
        result = fn(argument)
    except (TracerArrayConversionError, ConcretizationTypeError) as error:
        raise NotTraceable(
            "fn is differentiated by JAX, so it must compute with `jax.numpy`, and not with "
            "NumPy, `float` or `if`."
        ) from error
    if result is None or callable(result) or isinstance(result, Mapping | str):
        raise TypeError(
            f"fn must return a number or an array, not {type(result).__name__}. Call a method, as "
            "in `lambda d: d.mean()`, and join several with `jnp.stack`."
        )
    return jnp.asarray(result, dtype)


class Quantity(Generic[T]):
    """`fn(build(params))`. A model that knows a quicker way to its slopes has a subclass."""

    def __init__(self, fn: Callable[[T], object], build: Callable[[AnyArray], T]) -> None:
        self.fn, self.build, self.is_traceable = fn, build, True

    def __call__(self, params: AnyArray) -> Array:
        return called(self.fn, self.build(params), precision(params))

    def slopes(self, params: AnyArray, directions: AnyArray) -> AnyArray:
        """Along each of the (k, p) directions, on a new first axis."""
        try:
            return slopes_along(self, params, directions)
        except NotTraceable:
            if in_jax(params):
                raise
        self.is_traceable = False
        # In standard errors. The longer step is for results that were rounded to float32.
        ends = self._either_side(params, 1e-3 * directions)
        if (ends != ends.astype(np.float32))[np.isfinite(ends)].any():
            return (ends[1] - ends[0]) / 2e-3
        return np.diff(self._either_side(params, 0.2 * directions), axis=0)[0] / 0.4

    def values(self, points: AnyArray) -> Iterator[AnyArray]:
        """At each row of parameters, in blocks, of which the caller may want only the first."""
        return iter([jax.vmap(self)(points)]) if self.is_traceable else self.one_by_one(points)

    def one_by_one(self, points: AnyArray) -> Iterator[AnyArray]:
        """NumPy's parameters give a concrete model, which has nothing to compile."""
        return (np.asarray(self(point))[None] for point in points)

    def _either_side(self, params: AnyArray, steps: AnyArray) -> np.ndarray:
        return np.array([np.concatenate([*self.one_by_one(params + s)]) for s in (-steps, steps)])


def slopes_along(
    function: Callable[[Array], Array], params: AnyArray, directions: AnyArray
) -> Array:
    """By autodiff in forward mode."""
    point, directions = cast((params, directions), precision(params))
    return jax.vmap(lambda change: jax.jvp(function, (point,), (change,))[1])(directions)


class OneSided(NamedTuple):
    """Directions in which parameters can leave their boundary, and cannot go back.

    A step s along one lowers the log-likelihood by slope * s + curvature * s^2 / 2.
    """

    directions: AnyArray  # (directions, p)
    slope: AnyArray
    curvature: AnyArray
    limit: AnyArray  # how far each can go before it meets another boundary; 0 if it is not in use

    def reach(self, z: Scalar) -> AnyArray:
        """How far each goes before the log-likelihood has fallen by z^2 / 2."""
        root = (self.slope**2 + self.curvature * z**2) ** 0.5
        return (z**2 / (self.slope + root + 1e-30)).clip(max=self.limit)

    def errors(self, slopes: AnyArray) -> AnyArray:
        """For (directions, m) slopes: the errors whose 95% intervals would reach as far."""
        return abs(self.reach(Z95)[:, None] * slopes).max(axis=0) / Z95


class OpenTail(NamedTuple, Generic[T]):
    """The most different models that the data cannot tell from the fitted one.

    With two open tails, whose effects may cancel, there are two of each.
    """

    shortest: tuple[Callable[[T], T], ...]  # the first is so in every tail
    longest: tuple[Callable[[T], T], ...]
    follow_up: tuple[Scalar, ...]  # the first and the last value that was seen; or infinite

    def words(self, flags: AnyArray) -> str:
        """The warning, given flags for the entries that differ."""
        s = "s" * int(flags.sum() == 1)
        subject = (
            f"{flags.sum()} of the {flags.size} estimates" if flags.size > 1 else "The estimate"
        )
        sides = zip(("before", "after"), map(float, self.follow_up), strict=True)
        unseen = " or ".join(f"{side} {limit:.6g}" for side, limit in sides if abs(limit) < np.inf)
        return (
            f"{subject} lie{s} beyond follow-up, or depend{s} on what does: nothing was seen "
            f"{unseen}, where rows are censored or a bracket is open. The value rests on the "
            "model's tail, and the interval allows for any tail. Ask for a survival probability or "
            "a quantile within the data, or pass extrapolate=True to trust the tail."
        )


class Uncertainty(NamedTuple, Generic[T]):
    """How a fitted model would vary from sample to sample.

    The first three fields are all that most models need. Only the exact fit has `elevated` and
    `extremes`, only a regression `follows_curve`, and only a model of one's own `limits`.
    """

    build: Callable[[AnyArray], T]
    params: AnyArray  # (p,)
    covariance: Covariance
    # The fitted model, which gives the value, if `build(params)` is another. Where a degree was
    # chosen, the parameters are those of a wider model, whose bias is small beside its error.
    chosen: T | None = None
    elevated: AnyArray | None = None  # the chosen model as such parameters
    boundary: OneSided | None = None
    extremes: AnyArray | None = None  # (points, p): where any function shows its whole range
    tail: OpenTail[T] | None = None
    # Whether the interval also holds the function's own values where its tangent reaches the
    # limits. A tangent misses a sharp curve, as of a median near the valley between two peaks.
    follows_curve: bool = False
    # Whether an entry may stay level and then jump, as a quantile of whole numbers does. Its slopes
    # then only give a direction, and its limits are its own values z errors along that.
    has_jumps: bool = False
    quantity: Callable[..., Quantity[T]] = Quantity  # how the slopes of a function are found
    limits: tuple[AnyArray, AnyArray] | None = None  # the lower and the upper, for each parameter
    size: Scalar = np.inf  # the effective number of rows, if it may be small


class _Request(NamedTuple):
    level: float
    simultaneous: bool
    bounds: tuple[float, float] | None
    xp: ModuleType


def estimate(
    fn: Callable[[T], object],
    uncertainty: Uncertainty[T],
    level: float = 0.95,
    simultaneous: bool = False,
    bounds: tuple[float, float] | None = None,
    tell: Callable[[str], object] = warn,
) -> Estimate:
    """`fn(model)`, an array of any shape, with its standard errors and intervals.

    An entry that depends on a flat direction has an infinite error.

    Args:
        fn: A function of the model.
        uncertainty: The model's.
        level: The confidence level.
        simultaneous: Whether the intervals should hold for all entries at once, as a band.
        bounds: The range of `fn`, such as (0, inf), if it is known and need not be probed for.
        tell: What takes the words about an open tail.
    """
    arrays = {
        name: getattr(uncertainty, name)
        for name in ("params", "covariance", "boundary", "extremes", "limits")
    }

    def interval(own: Uncertainty[T], value: AnyArray, xp: ModuleType) -> tuple[Estimate, Flag]:
        """The estimate, and flags for the entries that rest on an open tail."""
        request = _Request(level, simultaneous, bounds, xp)
        found = _delta_method(fn, own, value, request)
        if own.tail is None:
            return found, False
        return _widened_for_tail(found, own.tail, fn, own, request)

    def concrete() -> tuple[Estimate, Flag] | None:
        own = uncertainty._replace(**on_host(arrays))
        with float64(), np.errstate(all="ignore"):
            value = _value(fn, own)
            if is_traced(value):  # fn closes over a traced array
                return None
            return interval(own, value, np)

    if not is_traced(arrays) and (result := calling_user_code(concrete)):
        found, rests_on_tail = result
        if uncertainty.tail and np.any(rests_on_tail):
            tell(uncertainty.tail.words(np.asarray(rests_on_tail)))
        return Estimate(*(np.asarray(part)[()] for part in found))
    with lenient():
        own = uncertainty._replace(**cast(arrays, precision(uncertainty.params)))
        return interval(own, _value(fn, own), jnp)[0]


def _value(fn: Callable[[T], object], uncertainty: Uncertainty[T]) -> AnyArray:
    chosen, params = uncertainty.chosen, uncertainty.params
    return called(fn, uncertainty.build(params) if chosen is None else chosen, precision(params))


def _delta_method(
    fn: Callable[[T], object], uncertainty: Uncertainty[T], value: AnyArray, request: _Request
) -> Estimate:
    """The errors from the slopes of `fn`, and limits z errors away on a scale that suits it."""
    params, covariance, boundary = uncertainty.params, uncertainty.covariance, uncertainty.boundary
    level, simultaneous, bounds, xp = request
    quantity, shape = uncertainty.quantity(fn, uncertainty.build), value.shape

    def flat(values: AnyArray) -> AnyArray:
        """With the entries on one last axis."""
        return xp.asarray(values, params.dtype).reshape(
            *values.shape[: values.ndim - len(shape)], -1
        )

    def blocks(points: AnyArray) -> Iterator[AnyArray]:
        return map(flat, quantity.values(points))

    if not value.size:
        raise ValueError("fn returned an empty array, so there is nothing to estimate.")
    centre = value if uncertainty.chosen is None else quantity(params)
    same_shape(value, centre)
    value, centre, rank = flat(value), flat(centre), len(covariance.factor)
    directions = (
        covariance.factor
        if boundary is None
        else xp.vstack([covariance.factor, boundary.directions])
    )
    slopes = flat(quantity.slopes(params, directions))
    se, steepest, z = errors_and_critical_value(
        centre, slopes[:rank], covariance, level, simultaneous
    )
    z = _student(z, uncertainty.size)

    def probed(steps: AnyArray) -> AnyArray:
        return xp.concatenate([*blocks(params + matmul(steps, covariance.factor))])

    steps = _probe_steps(centre, steepest, z)
    to_limits = slice(2 * len(steps) // len(_PROBE_LENGTHS))
    if uncertainty.extremes is not None:
        lower, upper, *ends = centre - z * se, centre + z * se, -np.inf, np.inf
    elif bounds is not None:
        ends = [xp.full_like(centre, end) for end in bounds]
        lower, upper = _curved(centre, z * se, *ends)
    else:  # the usual case: probe for a bound at 0 or 1, and bend the interval if there is one
        probes = probed(steps)
        tangents = centre + matmul(steps, slopes[:rank])
        lower, upper, *ends = _limits_from_probes(centre, z * se, tangents, probes)
        if uncertainty.follows_curve:
            lower, upper = _holding(probes[to_limits], lower, upper)
    if uncertainty.limits is not None:
        down, up = _within_limits(params, covariance, uncertainty.limits, steepest, z) * se
        lower, upper = xp.fmax(lower, centre - down), xp.fmin(upper, centre + up)
    if boundary is not None:
        is_band = simultaneous and value.size > 1
        se, least, most = _with_boundary(centre, se, z, slopes[rank:], boundary, is_band)
        is_known = se < np.inf
        lower = xp.where(is_known, xp.minimum(lower, xp.maximum(least, ends[0])), -np.inf)
        upper = xp.where(is_known, xp.maximum(upper, xp.minimum(most, ends[1])), np.inf)
    if uncertainty.has_jumps:
        nearby = probed(1e-3 * steps[: to_limits.stop // 2].mean(axis=0, keepdims=True))
        if may_be_set(is_level := (nearby[0] == centre) & (se < np.inf)):
            least, most = _holding(xp.vstack([value, probed(steps[to_limits])]), centre, centre)
            own = xp.stack([(most - least) / (2 * z), least, most])
            se, lower, upper = xp.where(is_level, own, xp.stack([se, lower, upper]))
    lower, upper = xp.fmin(lower, value), xp.fmax(upper, value)

    if uncertainty.elevated is not None and xp is np:
        same_value(value, flat(quantity(uncertainty.elevated)), se)
    if uncertainty.extremes is not None:
        least, most = xp.fmin(value, centre), xp.fmax(value, centre)
        for block in blocks(uncertainty.extremes):
            least, most = _holding(block, least, most)
            at_zero = abs(least) <= 1e-12 * se  # as low as a density or a probability goes
            if xp is np and (((least <= lower) | at_zero) & (most >= upper)).all():
                break
        lower, upper = lower.clip(min=least), upper.clip(max=most)
    return Estimate(*(part.reshape(shape) for part in (value, se, lower, upper)))


def errors_and_critical_value(
    value: AnyArray, slopes: AnyArray, covariance: Covariance, level: Scalar, simultaneous: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """For m entries with (k, m) slopes: the errors, the steepest directions, and z.

    Column j of the second is a unit vector: the combination of directions that raises entry j
    fastest. z is how many errors an interval reaches: the normal quantile, or more for a band.
    """
    xp = namespace(value, slopes)
    se = xp.where(xp.isfinite(value), covariance.errors(slopes), np.inf)
    is_used = ~covariance.flat[:, None] & ((se > 0) & (se < np.inf))[None, :]
    steepest = xp.where(is_used, slopes, 0) / xp.where(se > 0, se, 1)[None, :]
    z = special(steepest).ndtri(xp.asarray(0.5 + level / 2, steepest.dtype))
    if not simultaneous or len(value) == 1:
        return se, steepest, z
    return se, steepest, xp.maximum(_band_critical_value(steepest, level), z)


def _student(z: AnyArray, size: Scalar) -> AnyArray:
    """In a small sample, Student's quantile for the normal one, by Wallace's (1959) formula."""
    if not may_be_set(size < _SMALL_SAMPLE):
        return z
    xp = namespace(z, size)
    df = xp.clip(size - 1, 1, _SMALL_SAMPLE).astype(z.dtype)
    t = xp.sqrt(df * xp.expm1((z * (8 * df + 3) / (8 * df + 1)) ** 2 / df))
    return xp.where(size < _SMALL_SAMPLE, t, z)


def _band_critical_value(steepest: AnyArray, level: Scalar) -> AnyArray:
    """The `level` quantile of max |Z| over the entries, by simulation: a sup-t band.

    Z is standard normal with the entries' correlations, steepest.T @ steepest. The draws are always
    the same, so a band is reproducible.
    """
    xp, dtype = namespace(steepest), steepest.dtype
    draws = np.random.default_rng(0).standard_normal((len(steepest), _DRAWS)).T.astype(dtype)

    def largest(block: AnyArray) -> AnyArray:
        return abs(matmul(block, steepest)).max(axis=1)

    blocks = draws.reshape(-1, 100, len(steepest))  # a band may have a million entries
    return xp.quantile(map_first_axis(largest, blocks, steepest), level).astype(dtype)


def _curved(value: AnyArray, reach: AnyArray, low: AnyArray, high: AnyArray) -> tuple[Array, Array]:
    """value -+ reach, taken on the scale log(value - low) - log(high - value).

    An infinite end drops out of that scale. At an end the plain interval is cut to the range.
    """
    xp = namespace(value)
    is_inside = (low < value) & (value < high) & (xp.isfinite(low) | xp.isfinite(high))
    is_curved = is_inside & (reach < xp.inf)
    below = xp.where(is_curved, 1 / (value - low), 1)
    above = xp.where(is_curved, 1 / (high - value), 1)
    exponent = -xp.where(is_curved, reach, 1) * (below + above)
    shrink, rest = xp.exp(exponent), -xp.expm1(exponent)
    down = xp.where(is_curved, rest / (below + above * shrink), reach)
    up = xp.where(is_curved, rest / (above + below * shrink), reach)
    return xp.fmax(value - down, low), xp.fmin(value + up, high)


def _probe_steps(value: AnyArray, steepest: AnyArray, z: AnyArray) -> AnyArray:
    """Steps of each of the `_PROBE_LENGTHS`, along the steepest directions of a few entries."""
    xp = namespace(steepest)
    away_from_zero = (xp.where(value < 0, -1, 1) * steepest).T[:: 1 + (value.size - 1) // _PROBED]
    return z * xp.concatenate([length * away_from_zero for length in _PROBE_LENGTHS])


def _limits_from_probes(
    value: AnyArray, reach: AnyArray, tangents: AnyArray, probes: AnyArray
) -> list[AnyArray]:
    """The limits, on a log or a logit scale where the probes show a bound; and then the bounds.

    An entry is bounded by 0, or by 1, if its tangent crosses that bound and it never does. Many
    entries are a curve. If none of them crosses a bound, one tangent is enough for all, which keeps
    the band smooth.
    """
    xp, is_curve = namespace(value), len(value) > _PROBED
    signs = xp.where(value < 0, -1, 1)  # a negative entry is mirrored, so it finds -1 as it would 1
    value, tangents, probes = signs * value, signs * tangents, signs * probes
    tangents = xp.where(xp.isnan(probes), value, tangents)
    least, most = _holding(probes, value, value)
    one = 1 + 8 * float(np.finfo(precision(value)).eps)  # a sum of probabilities may round up

    def is_bounded(stays: AnyArray, crosses: AnyArray) -> AnyArray:
        return stays & (crosses | (is_curve & stays.all() & crosses.any()))

    low = xp.where(is_bounded(least >= 0, tangents.min(axis=0) < 0), 0, -np.inf)
    high = xp.where(is_bounded(most <= one, tangents.max(axis=0) > one), 1, np.inf)
    lower, upper = _curved(value, reach, low, high)
    # On a log scale a value near 0 would get an upper limit far beyond any that was seen. Few
    # entries of a curve are probed, so it gets more room, or the limit would have notches.
    lower = xp.where(reach < np.inf, xp.fmax(lower, xp.minimum(least, value - reach)), -np.inf)
    upper = xp.where(
        reach < np.inf, xp.fmin(upper, xp.maximum(most, value + (1 + is_curve) * reach)), np.inf
    )
    mirrored = (lower, upper), (upper, lower), (low, high), (high, low)
    return [xp.where(signs < 0, -other, own) for own, other in mirrored]


def _within_limits(
    params: AnyArray,
    covariance: Covariance,
    limits: tuple[AnyArray, AnyArray],
    steepest: AnyArray,
    z: AnyArray,
) -> AnyArray:
    """(2, m): how many errors each entry can fall and rise; inf if no limit is in its way.

    A parameter whose correlation with the entry is r meets its limit after d of its own errors. The
    others can then go on, until the squared distance is z^2.
    """
    xp, factor = namespace(params, steepest), covariance.determined()
    errors = xp.sqrt((factor**2).sum(axis=0) + np.finfo(factor.dtype).tiny)[:, None]
    r = np.array([-1, 1], factor.dtype)[:, None, None] * matmul(factor.T, steepest) / errors
    d = xp.where(r > 0, (limits[1] - params)[:, None], (params - limits[0])[:, None]) / errors
    is_in_the_way = z * abs(r) > d
    d, rest = xp.where(is_in_the_way, d, 0), 1 - r * r
    goes_on = rest > 16 * np.finfo(r.dtype).eps
    reach = d * abs(r) + goes_on * xp.sqrt((z * z - d * d) * xp.where(goes_on, rest, 1))
    return xp.where(is_in_the_way, reach, np.inf).min(axis=1)


def _holding(values: AnyArray, lower: AnyArray, upper: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The limits, stretched to hold each row of values but for NaN."""
    xp, known = namespace(values, lower), values == values
    least, most = (xp.where(known, values, end) for end in (np.inf, -np.inf))
    return xp.minimum(lower, least.min(axis=0)), xp.maximum(upper, most.max(axis=0))


def _with_boundary(
    value: AnyArray, se: AnyArray, z: AnyArray, slopes: AnyArray, boundary: OneSided, is_band: bool
) -> tuple[AnyArray, AnyArray, AnyArray]:
    """The error, and the least and the greatest value that the one-sided directions reach.

    A band must also hold where both add up, so there they may share the fall of z^2 / 2.
    """
    xp, down, up, is_used = namespace(value), 0, 0, boundary.limit[:, None] > 0
    for fraction in (0.25, 0.5, 0.75, 1) if is_band else (1,):
        length = fraction * boundary.reach(z)
        left = xp.maximum(z**2 - 2 * boundary.slope * length - boundary.curvature * length**2, 0)
        usual = xp.where(is_used, xp.sqrt(left)[:, None] * se, 0) if is_band else 0
        moved = length[:, None] * slopes
        down = xp.maximum(down, (usual - moved).max(axis=0))
        up = xp.maximum(up, (usual + moved).max(axis=0))
    known = xp.isfinite(value + se + down + up)
    return (
        xp.where(known, xp.maximum(se, boundary.errors(slopes)), np.inf),
        value - down,
        value + up,
    )


def _widened_for_tail(
    found: Estimate,
    tail: OpenTail[T],
    fn: Callable[[T], object],
    uncertainty: Uncertainty[T],
    request: _Request,
) -> tuple[Estimate, Flag]:
    """The estimate, and which entries rest on the tail. Their intervals hold for both extremes."""
    xp = request.xp

    def changed(change: Callable[[T], T]) -> Uncertainty[T]:
        return uncertainty._replace(
            build=lambda params: change(uncertainty.build(params)),
            chosen=None if uncertainty.chosen is None else change(uncertainty.chosen),
            elevated=None,
        )

    shortest = xp.stack([xp.asarray(_value(fn, changed(own))) for own in tail.shortest])
    change = abs(shortest - found.value).max(axis=0)
    rests_on_tail = change > np.finfo(shortest.dtype).eps ** 0.5 * abs(found.value)
    rests_on_tail |= xp.isinf(found.value) & (change > 0)
    # A value within the data may still have a limit beyond them, as a late median does.
    longest = [
        _delta_method(fn, own, _value(fn, own), request) for own in map(changed, tail.longest)
    ]
    for long in longest:
        found = found._replace(
            lower=xp.where(rests_on_tail, found.lower, xp.fmin(found.lower, long.lower)),
            upper=xp.where(rests_on_tail, found.upper, xp.fmax(found.upper, long.upper)),
        )
    if not may_be_set(rests_on_tail):
        return found, False

    short = _delta_method(fn, changed(tail.shortest[0]), shortest[0], request)
    # A dependence that is lost in the sampling error, as a mean's often is, does not count.
    rests_on_tail &= change > xp.where(short.se < np.inf, short.se, 0)
    # An infinite or a vanishing value has no error to add. NaN may be anything.
    ends = xp.stack(
        [xp.where(e.se < np.inf, end, e.value) for e in (short, *longest) for end in e[2:]]
    )
    lower = xp.minimum(xp.where(xp.isnan(ends), -np.inf, ends).min(axis=0), found.value)
    upper = xp.where(xp.isnan(ends), np.inf, ends).max(axis=0)
    # If every extreme tail lowers it, as they do a density or an entropy, they give no bound.
    upper = xp.where(upper < found.value, np.inf, upper)
    unknown = Estimate(found.value, xp.full_like(lower, np.inf), lower, upper)
    return jax.tree.map(partial(xp.where, rests_on_tail), unknown, found), rests_on_tail


def same_shape(value: AnyArray, other: AnyArray) -> None:
    if value.shape != other.shape:
        raise ValueError(
            f"The function's shape changes with the degree, from {value.shape} to {other.shape}, "
            "so it has no interval once the degree is selected. Use a function of the density "
            "alone, fix the degree, or call `standard_errors()` for the weights."
        )


def same_value(value: AnyArray, other: AnyArray, se: AnyArray) -> None:
    """Warn unless the function gave the same for the fit as for the fit at a higher degree."""
    with np.errstate(invalid="ignore"):
        differs = abs(value - other) > 0.1 * np.maximum(abs(value), abs(other)) + se / 10 + 1e-12
    if differs.any():
        warn(
            "The function gives another value when the same density is written at a higher degree, "
            "so its interval cannot be trusted. For a function of the weights, fix the degree."
        )
