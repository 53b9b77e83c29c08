"""`fit_regression`: check the input, standardise, maximise, find the errors, and report."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import (
    AnyArray,
    Flag,
    T,
    in_jax,
    is_traced,
    may_be_set,
    namespace,
    nan_unless,
    padded,
)
from bernjax._core.checks import candidate_degrees, one_of
from bernjax._core.compiling import lenient, on_automatic_axes
from bernjax._core.status import Status
from bernjax._data.intake import Intake
from bernjax._distribution.prediction import LINKS
from bernjax._distribution.scale import concrete_ends
from bernjax._errors.covariance import Dependence
from bernjax._report.findings import Finding, invalid_input, unless

from .check import Check, check
from .details import Description, Details, Wider, count_rows
from .diagnostics import diagnose
from .result import Regression, from_parameters
from .rows import (
    Responses,
    Rounding,
    Rows,
    Units,
    are_times,
    in_standard_shapes,
    read_responses,
    response_name,
    rounding_of,
    standardise,
)
from .search import MAX_BASELINE_DEGREE, Choice, ParameterErrors, at_degree, errors, search


def fit_regression(
    response: Any,
    covariates: Any = None,
    support: Sequence[Any] | None = None,
    *,
    link: str = "normal",
    degree: int | Sequence[int] | None = None,
    entry: Any = None,
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    nan_policy: str = "raise",
) -> Regression:
    """Estimate the whole distribution of a response given covariates: F(h(y) + x'beta).

    At one given degree it runs under `jit`, `vmap` and `grad`. Traced input cannot be refused: bad
    input then gives NaN and `Status.INVALID_INPUT`. Concrete input is fitted in float64.

    Args:
        response: Numbers, or `Censored`. If the degree is chosen, tied values on a grid are taken
            as intervals.
        covariates: An array with a row for each response, a data frame, a dict of columns, or None.
            Text and categories are coded against their first level. There is no intercept to add.
        support: The ends (a, b). One that is None or infinite is open. For times, pass (0, np.inf).
        link: "hazards" for proportional hazards, "odds" for proportional odds, or "normal", where
            a positive coefficient raises the response.
        degree: How many beta components h has: a number, a sequence of candidates, or None to
            search. At 0 the model is the Weibull, the log-logistic, or least squares.
        entry: When each row came under observation, if later than the start of the support.
        sample_weight: A count for each row, unless `sampling` says otherwise. Weights that are not
            whole numbers cannot be counts, and are taken as survey weights.
        sampling: "independent"; "weighted" for survey or importance weights, or with no weights
            for robust errors; or "chain" for rows that depend on those before them.
        clusters: A label for each row. Rows with one label may depend on each other.
        nan_policy: "raise", or "omit" to leave out rows that lack a value.

    Returns:
        A `Regression`. If it may be wrong, its `status` says how, and a `FitWarning` why.

    >>> rng = np.random.default_rng(0)
    >>> treated = rng.random(1000) < 0.5
    >>> time = rng.weibull(2, 1000) * np.exp(0.25 * treated)  # a hazard ratio of 0.61
    >>> seen = bj.Censored.from_events(np.minimum(time, 1.5), time < 1.5)
    >>> model = bj.fit_regression(seen, {"treated": treated}, (0, np.inf), link="hazards")
    >>> print(model.names, np.exp(model.coefficients).round(1))
    ('treated',) [0.6]
    """
    one_of(link, LINKS, "link")
    candidates = candidate_degrees(degree, MAX_BASELINE_DEGREE)
    ends = concrete_ends(support, "A regression")
    is_selected = candidates is None or len(candidates) > 1
    data, intake, terms = read_responses(
        response, covariates, ends, entry, sample_weight, sampling, clusters, nan_policy
    )
    if is_selected and is_traced(data, intake):
        raise TypeError(
            "Under jit, vmap or grad a regression needs one degree, such as degree=6. To choose "
            "it, fit a typical sample outside the transformation, and pass its `degree`."
        )
    description = Description(link, terms, response_name(response), sampling, is_selected)
    fit = partial(_fit, description, ends, candidates)
    return on_automatic_axes(fit, *in_standard_shapes(data, intake))._warned()


@lenient()
def _fit(
    description: Description,
    support: tuple[float, float],
    candidates: tuple[int, ...] | None,
    data: Responses,
    intake: Intake,
) -> Regression:
    link, is_selected, rounding = description.link, description.is_selected, Rounding()
    if is_selected:
        is_open = (data.upper >= support[1]) & (data.lower < data.upper) & (data.weights > 0)
        rounding = rounding_of(data, are_times(link, bool(is_open.any())))
    # Weights that do not count independent rows are scaled to what they are worth.
    are_counts = intake.are_counts() & (intake.sampling != "chain")
    efficiency = intake.efficiency(are_counts)
    rows, units = standardise(support, data, rounding, are_counts, efficiency, is_selected)
    may_differ = (
        intake.is_dependent
        or intake.sampling == "weighted"
        or (intake.is_weighted and may_be_set(~are_counts))
    )
    dependence = intake.dependence(efficiency) if may_differ else None

    if candidates and not is_selected:
        choice = at_degree(link, rows, candidates[0])
    else:
        choice = search(link, rows, candidates, dependence, is_rounded=bool(rounding.step))

    own_errors = wider_errors = errors(link, dependence, rows, choice.best, fixes_zeros=False)
    if is_selected:
        wider_errors = errors(link, dependence, rows, choice.wider, fixes_zeros=True)

    model = _assemble(
        description,
        dependence,
        intake,
        data,
        rounding,
        rows,
        units,
        choice,
        own_errors,
        wider_errors,
    )
    return _unless_invalid(model, intake.is_valid, data) if in_jax(data) else model


def _assemble(
    description: Description,
    dependence: Dependence | None,
    intake: Intake,
    data: Responses,
    rounding: Rounding,
    rows: Rows,
    units: Units,
    choice: Choice,
    own_errors: ParameterErrors,
    wider_errors: ParameterErrors,
) -> Regression:
    """Diagnose the fit, and take it back to the data's units and true sizes."""
    link, best = description.link, choice.best
    size, padded_size = sum(term.size for term in description.terms), len(rows.design)
    beta = np.arange(padded_size) + len(best.params) - padded_size
    calibration = check(link, dependence, rows, best.predictors, best.params[beta])
    clusters = intake.cluster_count()
    findings = diagnose(data, rounding, rows, units, best, choice.is_at_edge, clusters, calibration)
    sizes, follow_up = count_rows(data, rows, units.axis.low, units.axis.high)
    beta, scales = beta[:size], LINKS[link].sign * units.scales[:size]

    def in_units(array: AnyArray, degree: int) -> AnyArray:
        """Parameters along the last axis, without their padding."""
        slope = array.shape[-1] - padded_size - 2
        divisors = padded(scales[::-1], degree + 2 + size, 1)[::-1]  # 1 for theta, b and a
        return array[..., np.r_[:degree, slope : slope + 2 + size]] / divisors

    def in_floats(tree: T) -> T:
        return jax.tree.map(lambda leaf: namespace(scales).asarray(leaf, scales.dtype), tree)

    factor = in_units(wider_errors.factor, choice.wider_degree)
    if not is_traced(factor):  # a triangular factor drops the directions that padding added
        factor = np.linalg.qr(factor).R
    details = Details(
        centres=units.centres[:size],
        sizes=sizes | in_floats({"left out": intake.omitted, "clusters": clusters}),
        log_likelihood=best.log_likelihood / units.efficiency + units.log_jacobian,
        covariance=own_errors.covariance[np.ix_(beta, beta)] / scales / scales[:, None],
        standard_errors=own_errors.standard_errors[beta] / abs(scales),
        wider=Wider(in_units(choice.wider.params, choice.wider_degree), factor),
        step=np.asarray(rounding.step, scales.dtype),
        follow_up=follow_up,
        findings=in_floats(findings),
        check=Check(*(column[: 2 + size] for column in calibration)),
    )
    return from_parameters(in_units(best.params, choice.degree), units.axis, details, description)


def _unless_invalid(model: Regression, was_accepted: Flag, data: Responses) -> Regression:
    """What concrete input would have been refused for, traced input gets NaN and a status for."""
    details = model._details
    is_valid = jnp.isfinite(details.log_likelihood + details.standard_errors.sum())
    is_valid &= (model.baseline.axis.scale > 0) & (details.sizes["right-censored"] < model.n)
    is_valid = was_accepted & (is_valid | (model.status & Status.DEGENERATE.value > 0))
    failure = Finding(Status.INVALID_INPUT | Status.NOT_CONVERGED, invalid_input, ~is_valid)
    findings = jax.tree.map(
        lambda leaf: jnp.asarray(leaf, details.covariance.dtype), unless(failure, details.findings)
    )
    model = nan_unless(is_valid, model, data)
    return replace(model, _details=model._details._replace(findings=findings, sizes=details.sizes))
