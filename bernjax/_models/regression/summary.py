"""A regression in words, and as a table."""

from typing import Any

import numpy as np
from scipy.special import ndtr

from bernjax._distribution.links import LINKS
from bernjax._distribution.prediction import Prediction
from bernjax._models.estimate import Z95, Estimate
from bernjax._models.text import Text, facts, report, status_in_words, table, to_precision
from bernjax._runtime.status import Status

from .details import KINDS, Parts
from .ties import are_times

_MODELS = {
    "hazards": "proportional hazards; a positive coefficient brings the event sooner",
    "odds": "proportional odds; a positive coefficient brings the event sooner",
    "normal": "a positive coefficient raises the response, in standard deviations of h",
}


@np.errstate(all="ignore")
def columns(model: Parts) -> dict[str, Any]:
    names = [label for term in model.description.terms for label in term.labels]
    value, se = model.coefficients, model.details.standard_errors
    lower, upper = value - Z95 * se, value + Z95 * se
    found = Estimate(value, se, lower, upper).to_dict(names) | {
        "p_value": 2 * ndtr(-abs(value) / se)
    }
    if not LINKS[model.description.link].ratio:
        return found
    return found | {
        "ratio": np.exp(value),
        "ratio_lower": np.exp(lower),
        "ratio_upper": np.exp(upper),
    }


@np.errstate(all="ignore")
def summary(model: Parts, warnings: str) -> Text:
    _, baseline, details, description = model
    sizes, axis, link = details.sizes, baseline.axis, description.link
    kinds = [f"{sizes[kind]:.10g} {kind}" for kind in KINDS if sizes[kind]]
    late = f"; {sizes['entered late']:.10g} entered late" * bool(sizes["entered late"])
    data = {
        "link": f'"{link}": {_MODELS[link]}',
        "observations": f"{sizes['n']:.12g}: {', '.join(kinds)}{late}",
        "left out": bool(sizes["left out"]) and f"{sizes['left out']:.0f} rows with missing values",
        "support": f"({axis.low:.12g}, {axis.high:.12g})",
        "ties": _ties(model),
        "reference levels": ", ".join(
            f"{t.name} = {t.levels[0]}" for t in description.terms if t.levels
        ),
        "quartiles": _quartiles(model),
    }
    method = {
        "degree": f"{len(baseline.weights)} ({'chosen' if description.is_selected else 'fixed'})",
        "log-likelihood": f"{details.log_likelihood:.6f}",
        "errors": _errors(model),
        "status": status_in_words(Status(int(details.status)), [warnings]),
    }
    title = f"Bernstein regression of {description.response}".removesuffix(" of response")
    return report(facts(data, title), _coefficients(model), facts(method))


def _ties(model: Parts) -> str:
    step, sizes = model.details.step, model.details.sizes
    is_time = are_times(model.description.link, bool(sizes["right-censored"]))
    span = f"y - {step:.6g} to y" if is_time else f"y - {step / 2:.6g} to y + {step / 2:.6g}"
    notes = [
        f"the values lie on a grid, so each y was taken as the interval from {span}" * bool(step),
        f"{sizes['at an end']:.10g} values at an end of the support were taken as lying between it "
        "and the nearest other value" * bool(sizes["at an end"]),
    ]
    return "; ".join(filter(None, notes))


def _quartiles(model: Parts) -> str:
    average = Prediction(model.baseline, np.zeros(()), model.description.link)
    quartiles = average._formulas.icdf(np.array([0.25, 0.5, 0.75]))
    last = model.baseline.axis.off(np.asarray(model.details.follow_up))
    precision = np.ptp(np.fmin(quartiles, last)) / 20 or last / 100
    shown = [to_precision(float(q), float(precision)) for q in quartiles if not q > last]
    shown += ["not reached"] * (3 - len(shown))
    ends = f"; follow-up ends at {last:.6g}" * bool(model.details.follow_up < np.inf)
    named = ", ".join(map(": ".join, zip(("25%", "50%", "75%"), shown, strict=True)))
    return "for the average row, " * bool(model.description.terms) + named + ends


def _errors(model: Parts) -> str:
    sizes = model.details.sizes
    if sizes["clusters"]:
        caution = "; with under 30 they tend to be too small" * bool(sizes["clusters"] < 30)
        return f"robust (sandwich), for {sizes['clusters']:.0f} clusters{caution}"
    if model.description.sampling == "chain":
        return "robust (sandwich), for a chain"
    if sizes["effective"]:
        return f"robust (sandwich), for weights that are worth {sizes['effective']:.0f} rows"
    return "from the observed information"


def _coefficients(model: Parts) -> list[str]:
    found, ratio = columns(model), LINKS[model.description.link].ratio
    heads = ["", "coefficient", "95% interval", "std. error", "p"]
    rows = [[*heads, ratio, "95% interval"] if ratio else heads]
    for k, name in enumerate(found["name"]):
        se, p = found["standard_error"][k], found["p_value"][k]
        row = [name, *_with_interval([found[key][k] for key in ("value", "lower", "upper")], se)]
        row += [to_precision(se, se), "<0.0001" if p < 1e-4 else f"{p:.2g}"]
        if ratio:
            ratios = [found[key][k] for key in ("ratio", "ratio_lower", "ratio_upper")]
            row += _with_interval(ratios, ratios[0] * min(se, 1))
        rows.append(row)
    return table(*rows) if len(rows) > 1 else []


def _with_interval(numbers: list[float], error: float) -> list[str]:
    value, lower, upper = (
        to_precision(x, error) if x < 1e9 * error else f"{x:.3g}" for x in numbers
    )
    return [value, f"{lower} to {upper}"]
