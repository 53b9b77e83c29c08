"""A regression in words."""

import numpy as np
from scipy.special import ndtr

from bernjax._distribution import prediction
from bernjax._distribution.baseline import Baseline
from bernjax._distribution.links import LINKS
from bernjax._models.estimate import Z95
from bernjax._models.text import Text, facts, report, status_in_words, table, to_precision

from .evidence import Evidence

_MODELS = {
    "hazards": "proportional hazards",
    "odds": "proportional odds of the event",
    "normal": "normal; a positive coefficient raises the response",
}


@np.errstate(all="ignore")
def summary(
    evidence: Evidence, baseline: Baseline, names: tuple[str, ...], coefficients: np.ndarray
) -> Text:
    kinds = ", ".join(f"{size:.10g} {kind}" for kind, size in evidence.sizes.items() if kind != "n")
    average = prediction.Prediction(baseline, np.zeros(()), evidence.link)
    quartiles = prediction.icdf(average, np.array([0.25, 0.5, 0.75]))
    model = {
        "link": f'"{evidence.link}": {_MODELS[evidence.link]}',
        "observations": f"{evidence.sizes['n']:.12g}: {kinds}",
        "support": f"({baseline.axis.low:.12g}, {baseline.axis.high:.12g})",
        "baseline levels": ", ".join(
            f"{t.name} = {t.levels[0]}" for t in evidence.terms if t.levels
        ),
        "quartiles": ", ".join(to_precision(q, np.ptp(quartiles) / 20) for q in quartiles)
        + ", for the average row" * bool(names),
    }
    ratio, errors = LINKS[evidence.link].ratio or "exp", np.sqrt(evidence.covariance.diagonal())
    heading = "", "coefficient", ratio, "std. error", "95% from", "to", "p"
    rows = [heading, *map(_row, names, coefficients, errors)]
    method = {
        "degree": f"{len(baseline.weights)} ({'chosen' if evidence.selected else 'fixed'})",
        "log-likelihood": f"{evidence.log_likelihood:.6f}",
        "errors": "effective" in evidence.sizes and "a sandwich, since the weights are not counts",
        "status": status_in_words(evidence.status, [evidence.doubts]),
    }
    return report(facts(model, "Bernstein regression"), table(*rows) * bool(names), facts(method))


def _row(name: str, value: float, se: float) -> tuple[str, ...]:
    own, *spread = (
        to_precision(x, se / 10) for x in (value, se, value - Z95 * se, value + Z95 * se)
    )
    ratio, p = np.exp(value), 2 * ndtr(-abs(value) / se)
    shown = f"{p:.2g}" if p > 1e-99 else "<1e-99"
    return name, own, to_precision(ratio, ratio * min(se, 1) / 10), *spread, shown
