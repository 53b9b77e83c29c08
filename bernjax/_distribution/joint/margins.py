"""The way between a variable's own units and the uniform scale, on NumPy's arrays or JAX's."""

from bernjax._distribution import methods
from bernjax._distribution.bernstein import Bernstein
from bernjax._runtime.arrays import AnyArray, namespace


def observed(margin: Bernstein, x: AnyArray) -> tuple[AnyArray, AnyArray]:
    """The cdf and the log-density."""
    arguments = margin.weights, margin._scale, methods.locate(margin._scale, x)
    return methods.cdf(*arguments), methods.log_prob(*arguments)


def logit_cdf(margin: Bernstein, x: AnyArray) -> AnyArray:
    arguments = margin.weights, margin._scale, methods.locate(margin._scale, x)
    xp, tails = namespace(margin, x), (methods.cdf(*arguments), methods.survival(*arguments))
    return xp.log(xp.maximum(tails[0], 1e-30)) - xp.log(xp.maximum(tails[1], 1e-30))


def quantile(margin: Bernstein, t: AnyArray, u: AnyArray) -> AnyArray:
    """Where the cdf is t = 1 - u, with all the digits of both tails."""
    xp, arguments = namespace(margin, t), (margin.weights, margin._scale)
    lower = methods.icdf(*arguments, xp.where(t <= u, t, 0.5))
    return xp.where(t <= u, lower, methods.inverse_survival(*arguments, xp.where(t <= u, 0.5, u)))
