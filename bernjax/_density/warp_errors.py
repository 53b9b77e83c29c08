"""What the tails and the peaks of a warp add to either fit's uncertainty.

- Beyond the last finite limit of censored or grouped rows, any tail is possible.
- Beyond the few most extreme of exact values, a long tail may be much longer than the fitted one.
- A narrow peak's centre and width were estimated, and the polynomial is too coarse to move them.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, may_be_set, namespace, padded
from bernjax._data.sample import Sample
from bernjax._distribution.accelerated import AcceleratedScale
from bernjax._distribution.bernstein import Bernstein, unchecked
from bernjax._distribution.normal import ROOT_TWO_PI
from bernjax._distribution.scale import warp_of
from bernjax._distribution.stretch import Peaks, in_use
from bernjax._distribution.warp import Warp
from bernjax._errors.covariance import Covariance
from bernjax._errors.intervals import AT_ONCE, NEVER, OpenTail, Uncertainty

# The standard error of the logarithm of a long tail's length, beyond the `Extremes`. It makes the
# intervals for the top share of a power law hold.
_LENGTH_ERROR = 1.25

OfDensity = Uncertainty[Bernstein]


def with_tails(found: OfDensity, sample: Sample) -> OfDensity:
    design, warp = sample.design, warp_of(sample.support)
    if any(is_open := [may_be_set(abs(limit) < np.inf) for limit in design.follow_up]):
        rates = ((AT_ONCE, AT_ONCE),), ((NEVER, NEVER),)
        if all(is_open):
            rates = ((AT_ONCE, AT_ONCE), (1.0, AT_ONCE)), ((NEVER, AT_ONCE), (AT_ONCE, NEVER))
        shortest, longest = (
            tuple(partial(_accelerated, design.follow_up, pair) for pair in own) for own in rates
        )
        return found._replace(tail=OpenTail(shortest, longest, design.follow_up))
    if not (design.extremes and isinstance(warp, Warp) and warp._has_knots):
        return found
    # A knot marks a side on which the warp had to draw in a long tail.
    xp, pairs = namespace(found.params), zip(warp.knots, design.extremes.limits, strict=True)
    limits = tuple(xp.where(xp.isinf(knot), knot, limit)[()] for knot, limit in pairs)

    def change(logs: AnyArray, dist: Bernstein) -> Bernstein:
        return _accelerated(limits, tuple(namespace(logs).exp(logs)), dist)

    return with_more(found, np.full(2, _LENGTH_ERROR), change)


def with_peaks(found: OfDensity, sample: Sample) -> OfDensity:
    """Each has a centre, in its own scales, and a log-scale. The weights move its mass."""
    warp = warp_of(sample.support)
    if not (sample.design.extremes and isinstance(warp, Warp) and (peaks := in_use(warp.peaks))):
        return found
    xp, formulas = namespace(found.params), found.build(found.params)._formulas
    lengths, centres, scales = xp.asarray(peaks, found.params.dtype).T
    # Of the height at its centre, this share is the peak's own, and the rest is background.
    own = lengths / (lengths + ROOT_TWO_PI * scales)
    rows = sample.size * formulas.prob(formulas.locate(centres)) * own * ROOT_TWO_PI * scales
    # As for a normal sample of so many rows, with less information the more they are hidden.
    errors = (lengths > 0) * (1 + rows * own**2 / 2) ** -0.5

    def change(shifts: AnyArray, dist: Bernstein) -> Bernstein:
        moved: Peaks = tuple(
            (length, centre + scale * shift, scale * namespace(log).exp(log))
            for (length, centre, scale), (shift, log) in zip(
                peaks, shifts.reshape(-1, 2), strict=True
            )
        )
        return unchecked(dist.weights, *dist.support, replace(dist.warp, peaks=moved))

    return with_more(found, xp.stack([errors, errors / 2**0.5], axis=1).ravel(), change)


def with_more(
    found: OfDensity, errors: AnyArray, change: Callable[[AnyArray, Bernstein], Bernstein]
) -> OfDensity:
    """With more parameters, which are 0, have these independent errors, and `change` the model."""
    xp, count, (factor, flat) = namespace(found.params), len(found.params), found.covariance
    size, boundary = count + len(errors), found.boundary

    def wider(rows: AnyArray | None) -> AnyArray:
        return None if rows is None else padded(rows, size)  # pyright: ignore

    own = (errors[:, None] * np.eye(len(errors), size, count)).astype(found.params.dtype)
    return found._replace(
        build=lambda params: change(params[count:], found.build(params[:count])),
        params=wider(found.params),
        covariance=Covariance(xp.vstack([wider(factor), own]), xp.pad(flat, (0, len(errors)))),
        chosen=found.chosen or found.build(found.params),
        elevated=wider(found.elevated),
        boundary=boundary and boundary._replace(directions=wider(boundary.directions)),
        extremes=wider(found.extremes),
    )


def _accelerated(
    limits: tuple[Scalar, ...], rates: tuple[Scalar, ...], dist: Bernstein
) -> Bernstein:
    warp = AcceleratedScale(dist._scale, limits, rates)
    return unchecked(dist.weights, *warp.support, warp)  # pyright: ignore
