"""The three distributions F of a transformation model, with tails that keep their digits."""

import math
from collections.abc import Callable
from typing import NamedTuple

from bernjax._runtime.arrays import AnyArray, namespace, special

Function = Callable[[AnyArray], AnyArray]


class Link(NamedTuple):
    log_cdf: Function
    log_survival: Function
    log_hazard: Function
    quantile: Callable[[AnyArray, AnyArray], AnyArray]  # where the cdf is t = 1 - u
    sign: int  # of the coefficients
    ratio: str  # what exp(coefficient) is

    def log_density(self, eta: AnyArray) -> AnyArray:
        return self.log_hazard(eta) + self.log_survival(eta)


def _extreme_log_cdf(eta: AnyArray) -> AnyArray:
    xp = namespace(eta)
    usual = xp.log(-xp.expm1(-xp.exp(xp.clip(eta, -18, 6))))
    return xp.where(eta <= -18, eta - xp.exp(xp.minimum(eta, 0)) / 2, usual)


def _extreme_quantile(t: AnyArray, u: AnyArray) -> AnyArray:
    xp = namespace(t)
    return xp.log(-xp.where(t < u, xp.log1p(-xp.minimum(t, 0.75)), xp.log(u)))


def _log_sigmoid(eta: AnyArray) -> AnyArray:
    return -namespace(eta).logaddexp(0, -eta)


def _normal_quantile(t: AnyArray, u: AnyArray) -> AnyArray:
    xp = namespace(t)
    return xp.where(t < u, 1, -1) * special(t).ndtri(xp.where(t < u, t, u))


LINKS = {
    "normal": Link(
        lambda eta: special(eta).log_ndtr(eta),
        lambda eta: special(eta).log_ndtr(-eta),
        lambda eta: -(eta * eta + math.log(2 * math.pi)) / 2 - special(eta).log_ndtr(-eta),
        _normal_quantile,
        -1,
        "",
    ),
    "hazards": Link(
        _extreme_log_cdf,
        lambda eta: -namespace(eta).exp(eta),
        lambda eta: eta,
        _extreme_quantile,
        1,
        "hazard ratio",
    ),
    "odds": Link(
        _log_sigmoid,
        lambda eta: _log_sigmoid(-eta),
        _log_sigmoid,
        lambda t, u: namespace(t).log(t) - namespace(t).log(u),
        1,
        "odds ratio",
    ),
}
