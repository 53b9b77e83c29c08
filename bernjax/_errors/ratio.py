"""`likelihood_ratio`: the test of a reduced model against a full one that contains it."""

from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, in_jax, is_traced, namespace, special
from bernjax._core.checks import require
from bernjax._core.compiling import lenient
from bernjax._core.status import warn

from .result import Result

_ZERO = 1e-6  # a statistic that is 0 but for the tolerance of the two fits
NOT_INDEPENDENT = (
    "With survey weights, robust errors, clusters or a chain, a likelihood ratio is not "
    "chi-squared. Take the interval of the extra parameters from `estimate`, by either method, "
    "with simultaneous=True if there are several, and see whether it holds the reduced model's "
    "values."
)


class LikelihoodRatio(NamedTuple):
    statistic: Scalar  # twice the full model's gain in log-likelihood
    df: AnyArray | int  # how many more parameters it has
    p_value: Scalar

    def __repr__(self) -> str:
        shown = (
            f"{k}={v:.6g}" if isinstance(v, float) else f"{k}={v}"
            for k, v in self._asdict().items()
        )
        return f"LikelihoodRatio({', '.join(shown)})"


def likelihood_ratio(full: Any, reduced: Any) -> LikelihoodRatio:
    """Test whether a model fits better than a special case of it, by more than chance explains.

    Both come from `fit_model`, or both from `fit_regression`, for the same independent rows. If
    their likelihoods cannot be compared, the error says what to do. Under `jit`, or for batches
    from `vmap`, such a pair gets NaN instead.

    With smooth entries, the reduced model is fitted again at the full model's smoothness. If it
    holds a parameter `fixed` at one of the full model's `limits`, the test is one-sided.

    Returns:
        The `statistic`, which is twice the gain in log-likelihood; its degrees of freedom `df`; and
        the `p_value`.

    >>> def log_likelihood(p, x):
    ...     return jax.scipy.stats.norm.logpdf(x, p["mean"])
    >>> x, start = [0.5, 1.5, 0.0, 2.0], {"mean": 0.0}
    >>> full = bj.fit_model(log_likelihood, start, x)
    >>> bj.likelihood_ratio(full, bj.fit_model(log_likelihood, start, x, fixed=["mean"]))
    LikelihoodRatio(statistic=4, df=1, p_value=0.0455003)
    """
    if type(full) is not type(reduced) or not hasattr(full, "_gain_over"):
        raise TypeError(
            f"likelihood_ratio takes two results of `fit_model`, or two of `fit_regression`, not "
            f"{type(full).__name__} and {type(reduced).__name__}. Write both models with "
            "`fit_model`, or compare their log-likelihoods on rows that neither was fitted to."
        )
    if (shape := full._batch_shape) != reduced._batch_shape:
        raise ValueError(
            f"The fits are batches of shapes {shape} and {reduced._batch_shape}. Fit both models "
            "to each sample."
        )
    test = _test
    for _ in shape:
        test = jax.vmap(test)
    # Concrete fits are left in the caller's settings, for which any refit is already compiled.
    with lenient() if shape or in_jax(full, reduced) else nullcontext():
        found = (jax.jit(test) if shape else test)(full, reduced)
    if shape and not is_traced(found) and (failed := np.isnan(found.p_value)).any():
        warn(
            f"{failed.sum()} of {failed.size} pairs of fits cannot be compared, and have NaN. To "
            "be told why, take one of each with `jax.tree.map(lambda leaf: "
            f"leaf[{failed.argmax()}], fits)`."
        )
    return found


class Gain(NamedTuple):
    """What a model's `_gain_over(reduced)` gives."""

    log_likelihood: Scalar
    parameters: Scalar
    is_one_sided: Any  # whether the reduced model lies on a limit of the full one
    is_valid: Any  # False if concrete fits would have been refused


def _test(full: Result, reduced: Result) -> LikelihoodRatio:
    words = "The {} model's fit did not converge, so it has no maximum to compare. See its summary."
    is_valid = require(full.converged, partial(words.format, "full"))
    is_valid &= require(reduced.converged, partial(words.format, "reduced"))
    gain, df, is_one_sided, are_comparable = full._gain_over(reduced)  # pyright: ignore
    is_valid &= are_comparable & require(
        df > 0,
        lambda: (
            f"The full model has {'as many' if df == 0 else 'fewer'} free parameters "
            f"{'as' if df == 0 else 'than'} the reduced one. Pass the larger model first. If "
            "neither is a special case of the other, compare their log-likelihoods on held-out "
            "rows."
        ),
    )
    xp = namespace(gain, df, is_valid)
    slack = 0.01 + 8 * np.finfo(xp.asarray(gain).dtype).eps * abs(full.log_likelihood)  # pyright: ignore
    is_valid &= require(
        gain > -slack,
        lambda: (
            f"The full model's log-likelihood is {-gain:.3g} lower than the reduced one's. So it "
            "does not contain that model, or it stopped at a lower maximum: start it at the "
            "reduced model's estimates."
        ),
    )
    statistic = 2 * xp.where(is_valid, xp.maximum(gain, 0), 0)

    def tail(df: Scalar) -> AnyArray:
        beyond = special(statistic).gammaincc(
            xp.maximum(df, 1).astype(statistic.dtype) / 2, statistic / 2
        )
        return xp.where(df > 0, beyond, statistic < _ZERO)

    # On a limit, half of all samples would go past it, and so gain nothing in that parameter.
    p_value = xp.where(is_one_sided, (tail(df) + tail(df - 1)) / 2, tail(df))
    statistic, p_value = (xp.where(is_valid, own, np.nan) for own in (statistic, p_value))
    if xp is np:
        return LikelihoodRatio(float(statistic), int(df), float(p_value))
    return LikelihoodRatio(statistic, xp.asarray(df, int), p_value)
