"""A fit in words."""

import textwrap
from collections import Counter

import numpy as np

from bernjax._models.status import Status
from bernjax._runtime.arrays import Scalar

from .options import Options
from .outcome import Outcome
from .uncertainty.spread import caution, weight_errors

_SHOWN_WEIGHTS = 30


class Text(str):
    """A string that a prompt or a notebook shows as it prints."""

    def __repr__(self) -> str:
        return str(self)


def _table(title: str, rows: dict[str, object]) -> list[str]:
    return [title, *(f"  {name:<16}{value}" for name, value in rows.items() if value)]


def _constraint(options: Options) -> str:
    return "" if options.constraint == Options.constraint else repr(options.constraint)


def of_one(outcome: Outcome, options: Options) -> Text:
    sample, degrees, status = outcome.sample, outcome.path.degrees, Status(int(outcome.status))
    if np.isnan(outcome.log_likelihood):
        return Text(f"Bernstein fit that failed: {status.name}")
    how = f'"{options.criterion.name}" among {len(degrees)} candidates, {degrees[0]}..{degrees[-1]}'
    how = f"chosen by {how}" if options.selects else "fixed"
    if options.averages:
        how += f"; their mixture has degree {outcome.weights_degree}"
    proof = "certified" if outcome.converged else "NOT converged"
    step = outcome.step * sample.support.length
    lines = _table(
        "Bernstein density fit",
        {
            "observations": f"{sample.n:.12g}",
            "support": f"[{sample.support.low:.12g}, {sample.support.high:.12g}]",
            "constraint": _constraint(options),
            "degree": f"{outcome.solution.degree} ({how})",
            "rounding": step
            and f"values are rounded to a step of {step:.6g}; their cells chose the degree",
            "log-likelihood": f"{outcome.log_likelihood:.6f}",
            "gap": f"{outcome.gap:.1e} ({proof}: this degree's maximum is at most that higher)",
            "sketch": sample.sketched
            and "log-likelihood and gap are for a sketch, not the raw values",
            "solver": options.effort.solver,
            "status": status.name,
        },
    )
    return Text("\n".join([*lines, "", *_weights(outcome, options)]))


def _weights(outcome: Outcome, options: Options) -> list[str]:
    weights = outcome.weights
    factor, on_boundary, singular = weight_errors(outcome, len(weights) - 1)
    errors = np.sqrt(np.sum(factor**2, axis=0))
    largest = np.sort(np.argsort(-weights, kind="stable")[:_SHOWN_WEIGHTS])
    shown = largest if len(weights) <= 12 else largest[weights[largest] > 0]
    lines = [f"  {'index':>5}  {'weight':>8}  {'std. error':>10}"]
    lines += [f"  {index:>5}  {weights[index]:>8.6f}  {errors[index]:>10.6f}" for index in shown]
    notes = [caution(on_boundary, singular)]
    if len(rest := np.delete(weights, shown)):
        size = f"at most {rest.max():.2g}" if rest.any() else "zero"
        notes.insert(0, f"The other {len(rest)} weights are {size}.")
    if options.selects:
        notes.append("The errors take the degree as given. For the density itself, see `estimate`.")
    return lines + textwrap.wrap(
        " ".join(notes).strip(), 88, initial_indent="  ", subsequent_indent="  "
    )


def of_batch(outcome: Outcome, options: Options) -> Text:
    statuses, fitted = np.ravel(outcome.status), ~np.isnan(outcome.log_likelihood)

    def span(values: Scalar) -> str:
        values = np.asarray(values)[fitted]
        return (
            f"{values.min():.10g} to {values.max():.10g}, median {np.median(values):.10g}"
            if len(values)
            else ""
        )

    tally = Counter(Status(int(status)).name for status in statuses)
    rows = {
        "observations": span(outcome.sample.n),
        "constraint": _constraint(options),
        "degree": span(outcome.solution.degree),
        "certified": f"{np.sum(outcome.converged)} of {len(statuses)}",
        "largest gap": fitted.any() and f"{np.asarray(outcome.gap)[fitted].max():.1e}",
        "rounding": np.any(outcome.step) and f"noticed in {np.count_nonzero(outcome.step)} rows",
        "sketch": np.any(outcome.sample.sketched)
        and "some gaps are for a sketch, not the raw values",
        "solver": options.effort.solver,
        "status": ", ".join(f"{count} {name}" for name, count in tally.most_common()),
    }
    return Text("\n".join(_table(f"Batch of {len(statuses)} Bernstein density fits", rows)))
