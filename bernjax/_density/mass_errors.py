"""What whole numbers and point masses add to either fit's uncertainty.

The masses and the rest are the probabilities of a multinomial, and become further parameters. If
every row is independent and belongs to just one part, they are independent of the density.
Otherwise both are estimated together:

- A row that may belong to either part tells less about each. That loss is the variance of its score
  over the parts (Louis, 1982), and is taken off the information.
- Weights, clusters and chains get the sandwich of both parts' influences.

Frequencies that are mixed in with a share s are like a Dirichlet process around the smooth fit. The
variance of an estimate is then s times that under the frequencies, plus 1 - s times the smooth one.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

from bernjax._core.arrays import AnyArray, cast, constant, matmul, namespace, padded
from bernjax._data.kinds import Values
from bernjax._data.point_masses import Tally, as_cells, holds
from bernjax._data.sampling import Source
from bernjax._distribution.bernstein import Bernstein
from bernjax._distribution.univariate import Univariate
from bernjax._distribution.wrappers import rewrapped
from bernjax._errors.covariance import Covariance, sandwich
from bernjax._errors.intervals import OpenTail, Uncertainty
from bernjax._solve.quadratic import eigh

from .derivatives import Methods
from .options import Options
from .outcome import Outcome, wrapped
from .step_derivatives import StepQuantity
from .warp_errors import OfDensity, with_more

_LEAST_INFORMATION = 0.03  # the share that is left, even where the parts cannot be told apart


@np.errstate(all="ignore")
def with_steps(
    found: OfDensity,
    outcome: Outcome,
    options: Options,
    rank: int,
    as_independent: Callable[[], OfDensity],
) -> Uncertainty:
    """From the density's own uncertainty, whose first `rank` directions come from the rows.

    `as_independent` gives those directions as if the rows were independent copies.
    """
    tally, masses, count = outcome.sample.tally, outcome.masses, len(found.params)
    assert tally is not None and masses is not None
    xp, dtype, share = namespace(found.params), found.params.dtype, 1.0
    parts = masses  # the probabilities of a multinomial. The last is the rest's.
    if tally.are_mixed:
        parts, share = tally.counts / tally.n * tally.is_used, masses.sum()
    rest = xp.where(tally.has_no_rest | tally.are_mixed, 0, 1 - parts.sum())
    parts = xp.append(parts, rest).astype(dtype)
    # A value that was never seen may still have a mass of about 1 / n.
    sizes = xp.where(xp.append(tally.is_used, False), xp.maximum(parts, 1 / tally.n), parts)
    errors = constant(sizes / tally.n) ** 0.5
    if not (len(masses) or options.steps.values is None):  # the fit is a plain `Discrete`
        parts, sizes, errors = parts[:0], sizes[:0], errors[:0]

    whole = with_more(found, errors, lambda _, dist: dist)
    factor, more = whole.covariance.factor, len(errors)
    own, others, of_masses = xp.split(factor, [rank, len(factor) - more])
    source = tally.source
    is_dependent = options.sampling != "independent" or bool(source and source.groups)
    if more and tally.are_mixed:
        if source and is_dependent:
            of_masses = _jointly(of_masses, source, tally, sizes, None, outcome, options)
        own = own / xp.where(share < 0.999, 1 - share, 1) ** 0.5
        of_masses = of_masses / xp.where(share > 0, share, 1) ** 0.5
    elif source and more > 1:
        plain = as_independent() if is_dependent else found
        directions = plain.covariance.determined()[:rank]
        rows = _likelihoods(plain, directions, source, options.steps.discrete)
        both = xp.vstack([padded(directions, factor.shape[1]), of_masses])
        own, of_masses = xp.split(
            _jointly(both, source, tally, sizes, rows, outcome, options), [rank]
        )
    flat = whole.covariance.flat
    factor = xp.where(flat[:, None], factor, xp.vstack([own, others, of_masses]).astype(dtype))

    def build(params: AnyArray) -> Univariate:
        moved = parts + params[count:]
        moved = namespace(moved).where(moved < 0, 0, moved)
        total = moved.sum()
        moved = share * moved[:-1] / (total + (total == 0))
        return wrapped(found.build(params[:count]), tally, moved, options)

    def for_tail(changes: tuple[Callable[[Bernstein], Bernstein], ...]) -> tuple:
        return tuple(partial(rewrapped, change) for change in changes)

    tail, extremes = found.tail, whole.extremes
    if extremes is not None and more:
        # A function shows its range where one part has all the mass, or at the density's extremes.
        alone = 1e9 * np.eye(more, count + more, count, dtype)
        alone = alone * (sizes > 0)[:, None]
        extremes = xp.vstack([whole.params + alone, extremes + alone[-1], extremes])
    return Uncertainty(
        **whole._asdict()
        | {
            "build": build,
            "covariance": Covariance(factor, flat),
            "chosen": wrapped(whole.chosen, tally, masses, options),  # pyright: ignore
            "extremes": extremes,
            "tail": tail
            and OpenTail(for_tail(tail.shortest), for_tail(tail.longest), tail.follow_up),
            "has_jumps": True,
            "quantity": partial(
                StepQuantity,
                of_density=found.quantity,
                changes=share * (np.eye(more, len(masses), dtype=dtype) - parts[:-1]),
                are_weights=found.boundary is not None,
            ),
        }
    )


def _likelihoods(
    found: OfDensity, directions: AnyArray, source: Source, discrete: bool
) -> tuple[AnyArray, AnyArray]:
    """Each row's under the density alone, and its (directions, rows) slopes."""
    xp = namespace(found.params)
    limits = cast(source.data._limits(), found.params.dtype, xp)
    lower, upper = (xp.where(source.counts > 0, limit, 0) for limit in limits)  # pyright: ignore
    if discrete:
        lower, upper = as_cells(lower, upper)._limits()
    calls = [("survival", lower), ("survival", upper)] * (
        discrete or not isinstance(source.data, Values)
    )
    calls += [("prob", lower)] * (not discrete)
    quantity = found.quantity(Methods(*calls), found.build)
    values = xp.vstack(
        [xp.asarray(quantity(found.params)), quantity.slopes(found.params, directions)]
    )
    parts = xp.split(values, len(calls), axis=1)
    values = (
        parts[0] if len(calls) == 1 else xp.where(lower < upper, parts[0] - parts[1], parts[-1])
    )
    return values[0], values[1:]


def _jointly(
    factor: AnyArray,
    source: Source,
    tally: Tally,
    sizes: AnyArray,
    rows: tuple[AnyArray, AnyArray] | None,
    outcome: Outcome,
    options: Options,
) -> AnyArray:
    """The directions of the density, if its `rows` are given, and then those of the parts.

    Along the given ones the information would be the identity, if each row's part were known.
    """
    xp, counts, (lower, upper) = namespace(factor, source), source.counts, source.limits
    is_held = holds(lower, upper, tally.listed())
    likelihoods, slopes = constant(rows or (0 * counts, 0 * counts[None][:0]))
    is_listed = (lower == upper) & is_held.any(axis=0) & (not options.steps.discrete)
    is_possible = (likelihoods > 1e3 * np.finfo(factor.dtype).tiny) & (counts > 0) & ~is_listed
    scores = xp.where(is_possible, slopes / xp.where(is_possible, likelihoods, 1), 0)
    chances = constant(sizes[:, None] * xp.vstack([is_held, xp.where(is_possible, likelihoods, 0)]))
    chances = chances / xp.where(chances.any(axis=0), chances.sum(axis=0), 1)
    unit = constant(xp.where(sizes > 0, tally.n * sizes, 1)) ** -0.5

    # Over the parts, each row has this mean score, and all the rows these expected products.
    influences = xp.vstack([scores * chances[-1], unit[:, None] * chances])
    if_rest = xp.vstack(
        [scores, (unit * (np.arange(len(unit)) == len(unit) - 1))[:, None] + 0 * counts]
    )
    products = matmul(if_rest * (counts * chances[-1]), if_rest.T)
    listed = xp.pad((unit**2 * matmul(chances, counts))[:-1], (len(scores), 1))
    lost = products + xp.diag(listed) - matmul(influences * counts, influences.T)
    values, vectors = eigh(constant(np.eye(len(lost), dtype=lost.dtype) - lost))
    root = (vectors * values.clip(min=_LEAST_INFORMATION) ** -0.5).T
    covariance = Covariance.of(matmul(root, factor))
    if options.sampling == "independent" and source.groups is None:
        return covariance.factor
    # What the rows do not show of the information is a penalty, or stands for a value never seen.
    values, vectors = eigh(
        constant(np.eye(len(lost), dtype=lost.dtype) - products - xp.diag(listed))
    )
    prior = matmul(root, vectors * values.clip(min=0) ** 0.5)
    prior = matmul(prior, prior.T) / outcome.sample.design.efficiency
    dependence = source.dependence(options.sampling)
    return sandwich(covariance, matmul(root, influences).T, dependence, prior).factor
