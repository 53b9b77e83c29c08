"""What the tails add to either fit's uncertainty, where the data cannot show them.

Beyond the last finite limit of censored or grouped rows, any tail is possible. Beyond the few most
extreme of exact values, a long tail may be much longer than the fitted one.
"""

from functools import partial

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, may_be_set, namespace, padded
from bernjax._data.sample import Sample
from bernjax._distribution.accelerated import Accelerated
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.scale import warp_of
from bernjax._distribution.warp import Warp
from bernjax._errors.covariance import Covariance
from bernjax._errors.intervals import AT_ONCE, NEVER, OpenTail, Uncertainty

# The standard error of the logarithm of a long tail's length, beyond the `Extremes`. It makes the
# intervals for the top share of a power law hold.
_LENGTH_ERROR = 1.25


def with_tails(found: Uncertainty[Bernstein], sample: Sample) -> Uncertainty[Bernstein]:
    design, warp = sample.design, warp_of(sample.support)
    if any(may_be_set(abs(limit) < np.inf) for limit in design.follow_up):
        shortest, longest = (
            partial(_accelerated, design.follow_up, (rate, rate)) for rate in (AT_ONCE, NEVER)
        )
        return found._replace(tail=OpenTail(shortest, longest, design.follow_up))
    if design.extremes and isinstance(warp, Warp) and warp._has_knots:
        # A knot marks a side on which the warp had to draw in a long tail.
        xp, pairs = namespace(found.params), zip(warp.knots, design.extremes.limits, strict=True)
        return _with_lengths(found, tuple(xp.where(xp.isinf(a), a, b)[()] for a, b in pairs))
    return found


def _with_lengths(found: Uncertainty[Bernstein], limits: tuple) -> Uncertainty[Bernstein]:
    """With two more parameters: the logarithms of the rates beyond the limits."""
    xp, size, dtype = namespace(found.params), len(found.params) + 2, found.params.dtype

    def build(params: AnyArray) -> Bernstein:
        rates = namespace(params).exp(params[-2:])
        return _accelerated(limits, (rates[0], rates[1]), found.build(params[:-2]))

    def wider(rows: AnyArray | None) -> AnyArray:
        return None if rows is None else padded(rows, size)  # pyright: ignore

    (factor, flat), boundary = found.covariance, found.boundary
    own = _LENGTH_ERROR * np.eye(2, size, size - 2, dtype)
    return found._replace(
        build=build,
        params=wider(found.params),
        covariance=Covariance(xp.vstack([wider(factor), own]), xp.pad(flat, (0, 2))),
        chosen=found.chosen or found.build(found.params),
        elevated=wider(found.elevated),
        boundary=boundary and boundary._replace(directions=wider(boundary.directions)),
        extremes=wider(found.extremes),
    )


def _accelerated(
    limits: tuple[Scalar, ...], rates: tuple[Scalar, ...], dist: Bernstein
) -> Bernstein:
    warp = Accelerated(dist._scale, limits, rates)
    return unchecked(dist.weights, *warp.support, warp)  # pyright: ignore
