"""`fit_regression`: the public door, and what it finds doubtful."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bernjax._data.covariates import owners
from bernjax._data.responses import Responses, responses
from bernjax._distribution.links import LINKS
from bernjax._runtime.checks import candidate_degrees, one_of
from bernjax._runtime.columns import listing
from bernjax._runtime.status import Status, warn

from .evidence import Evidence
from .result import Regression, from_parameters
from .search import MAX_DEGREE, Found, Spread, search


def fit_regression(
    response: Any,
    covariates: Any = None,
    support: Sequence[Any] | None = None,
    *,
    link: str = "normal",
    degree: int | Sequence[int] | None = None,
    entry: Any = None,
    sample_weight: Any = None,
    nan_policy: str = "raise",
) -> Regression:
    """Estimate the whole distribution of a response given covariates: F(h(y) + x'beta).

    Args:
        response: Concrete numbers, or `Censored`.
        covariates: An array with a row for each response, a data frame, a dict of columns, or None.
            Text and categories are coded against their first level. There is no intercept to add.
        support: The ends (a, b). One that is None or infinite is open. For times, pass (0, np.inf).
        link: "hazards" for proportional hazards, "odds" for proportional odds, or "normal", where
            a positive coefficient raises the response.
        degree: How many beta components h has: a number, a sequence of candidates, or None to
            search. At 0 the model is the Weibull, the log-logistic, or least squares.
        entry: When each row came under observation, if later than the start of the support.
        sample_weight: A count for each row. Weights that are not whole are taken as survey weights.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.

    >>> rng = np.random.default_rng(0)
    >>> treated = rng.random(4000) < 0.5
    >>> time = rng.weibull(2, 4000) * np.exp(0.25 * treated)  # a hazard ratio of 0.61
    >>> seen = bj.Censored.from_events(np.minimum(time, 1.5), time < 1.5)
    >>> model = bj.fit_regression(seen, {"treated": treated}, (0, np.inf), link="hazards")
    >>> print(model.names, np.exp(model.coefficients).round(1))
    ('treated',) [0.6]
    """
    one_of(link, LINKS, "link")
    candidates = candidate_degrees(degree, MAX_DEGREE)
    rows = responses(response, covariates, support, entry, sample_weight, nan_policy)
    units = LINKS[link].sign * abs(rows.codes).max(axis=1)
    found = search(rows._replace(codes=rows.codes / abs(units)[:, None]), link, candidates)

    def in_units(spread: Spread) -> Spread:
        scales = np.r_[np.ones(len(spread.parameters) - len(units)), units]
        return Spread(spread.parameters / scales, spread.factor / scales)

    doubts, (parameters, factor) = _doubts(found, rows), in_units(found.own)
    own = factor[:, found.best.degree + 2 :]
    evidence = Evidence(
        link=link,
        terms=rows.terms,
        sizes=_sizes(rows),
        log_likelihood=found.best.ascent.local.value / rows.efficiency + rows.log_slope,
        selected=candidates is None or len(candidates) > 1,
        status=Status(sum(doubts)),
        doubts=" ".join(filter(None, doubts.values())),
        covariance=own.T @ own,
        wider=in_units(found.wider),
        rows=rows,
    )
    if doubts:
        warn(evidence.doubts)
    return from_parameters(parameters, rows.axis, evidence)


def _sizes(rows: Responses) -> dict[str, float]:
    left, right, exact = np.isinf(rows.lower), np.isinf(rows.upper), rows.lower == rows.upper
    kinds = {
        "n": np.ones_like(exact),
        "exact": exact,
        "right-censored": right,
        "left-censored": left & ~right,
        "in an interval": ~(left | right | exact),
        "entered late": rows.entry > -np.inf,
    }
    sizes = {name: float(rows.counts[flags].sum()) for name, flags in kinds.items() if flags.any()}
    return sizes | ({"effective": sizes["n"] * rows.efficiency} if rows.efficiency != 1 else {})


def _doubts(found: Found, rows: Responses) -> dict[Status, str]:
    (degree, ascent, converged), doubts = found.best, {}
    # With no maximum, the gain dies away while the steps stay long.
    names = owners(rows.terms)
    labels = [label for term in rows.terms for label in term.labels]
    if len(away := np.flatnonzero(abs(ascent.step[degree + 2 :]) > 0.02)):
        doubts[Status.DEGENERATE | Status.NOT_CONVERGED] = (
            "The responses are separated by "
            f"{listing(list(dict.fromkeys(names[k] for k in away)))}, as by a level with no "
            f"events, so the likelihood rises without end in {', '.join(labels[k] for k in away)}. "
            "Such a coefficient and its error mean nothing. Merge the level with another, or leave "
            "the column out."
        )
    elif not converged:
        doubts[Status.NOT_CONVERGED] = (
            f"The fit did not converge: a further step promises {ascent.gain:.2g} in "
            "log-likelihood. There may be too few events for this model. Use a lower degree or "
            "fewer covariates."
        )
    if found.at_edge:
        doubts[Status.AT_EDGE] = (
            f"Degree {degree} is the highest candidate, so the baseline may have more detail. Pass "
            f"higher ones, up to {MAX_DEGREE}, or give tied responses as intervals, with "
            "`Censored`."
        )
    return doubts
