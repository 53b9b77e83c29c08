"""The fit of one concrete sample: solve the candidates, choose one, and note what is doubtful."""

from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _selection
from .._constraint import contradiction, on_unit_scale, unmet
from .._data import ties
from .._data.sample import Sample
from .._distribution.dispatch import elevated
from .._observations import Observations, Points
from .._region import Region
from .._solvers.path import Solutions
from .._status import Status
from . import doubts
from .certificate import certify
from .jobs import MAX_ENTRIES, Work, search_width, solve_stage, stages, width_for, with_padding
from .options import Options
from .outcome import Outcome, Path, Solution

_LADDER = _selection.ladder()


class InfeasibleError(ValueError):
    """No candidate degree meets the constraint."""


def search(
    sample: Sample, options: Options, start: np.ndarray | None = None
) -> Work[tuple[Outcome, list[str]]]:
    """The outcome, and a message for each doubt in its status."""
    if reason := contradiction(options.constraint, sample.low, sample.high, options.top):
        raise InfeasibleError(unmet(options.constraint, reason))
    region = on_unit_scale(options.constraint, np.float64(sample.low), np.float64(sample.high))
    observations, groups = sample.observations, _groups(sample, options)

    # On rounded values the likelihood never stops rising, so their cells choose the degree.
    step, cells = _rounding(observations, options)
    if options.candidates is None and doubts.pile(sample, step):
        groups = [group for group in groups if group[-1] <= _selection.PILE_LIMIT]

    def goes_on(degrees: np.ndarray, values: np.ndarray) -> bool:
        automatic = options.candidates is None
        return not automatic or _selection.search_goes_on(
            options.criterion, degrees, values, sample.n
        )

    degrees, judged = yield from _climb(
        cells or observations, region, options, groups, start, goes_on
    )
    solved = judged
    if cells:
        visited = [group for group in groups if group[-1] <= degrees[-1]]
        _, solved = yield from _climb(
            observations, region, options, visited, start, lambda *_: True
        )

    values = np.where(solved.log_likelihood > -np.inf, judged.log_likelihood, -np.inf)
    if not np.any(values > -np.inf):
        reason = (
            f"no weights of degree {degrees[-1]} satisfy all its parts and leave every observation "
            "possible (a density of 0 at an end rules out a value there)"
        )
        raise InfeasibleError(unmet(options.constraint, reason))
    scores = _selection.scores(options.criterion, degrees, values, sample.n)
    best = int(_selection.choose(scores, values))
    degree = int(degrees[best])
    weights = solved.weights[best][: degree + 1].copy()
    shares = solved.shares[best][: region.size(degree + 1)].copy()
    solution = Solution(degree, weights, shares, solved.mode[best])

    found = doubts.about(sample, options, degrees, best, solved, step)
    if cells and (loss := values[best] - certify(cells, weights)[0]) > 1:
        found[Status.COARSE_ROUNDING] = doubts.coarse_rounding(sample, step, loss)

    used, log_likelihood = [best], solved.log_likelihood[best]
    if options.averages:
        mixing = _selection.mixing_shares(scores)
        used = np.flatnonzero(mixing)
        top = int(degrees[used[-1]])
        weights = sum(mixing[k] * elevated(solved.weights[k][: degrees[k] + 1], top) for k in used)
        log_likelihood = certify(observations, np.asarray(weights))[0]
    outcome = Outcome(
        sample=sample,
        solution=solution,
        weights=weights,
        weights_degree=degrees[used[-1]],
        log_likelihood=log_likelihood + sample.uniform,
        gap=solved.gap[used].max(),
        converged=solved.converged[used].all(),
        status=sum(found),
        path=Path(degrees, solved.log_likelihood + sample.uniform, solved.gap, scores),
        step=step,
    )
    return outcome, list(found.values())


def _groups(sample: Sample, options: Options) -> list[np.ndarray]:
    """The candidates, split into jobs. The automatic search stops short of the memory limit."""
    rows = len(sample.observations.counts)

    def fits(degree: int) -> bool:
        width = search_width(degree) if options.candidates is None else width_for(degree, rows)
        return rows * width <= MAX_ENTRIES

    if options.candidates is None:
        groups = [_LADDER[0], *(stage for stage in _LADDER[1:] if fits(stage[-1]))]
    else:
        groups = stages(np.array(options.candidates), options, rows, span=512)
    if not fits(top := groups[-1][-1]):
        raise ValueError(
            f"{rows:,} distinct observations at degree {top} need a table of {rows * (top + 1):,} "
            f"entries, and the limit is {MAX_ENTRIES:,}. Use a lower degree, or round the data so "
            "that equal rows merge."
        )
    return groups


def _rounding(observations: Observations, options: Options) -> tuple[float, Observations | None]:
    """The step of the values' grid and their cells, where those are to choose the degree."""
    if isinstance(observations, Points) and options.selects and options.criterion != "changepoint":
        t, _, counts = map(np.asarray, observations)
        if step := ties.grid_step(t, counts):
            return step, ties.cells(observations, step)
    return 0.0, None


def _climb(
    observations: Observations,
    region: Region,
    options: Options,
    groups: list[np.ndarray],
    start: np.ndarray | None,
    goes_on: Callable[[np.ndarray, np.ndarray], bool],
) -> Work[tuple[np.ndarray, Any]]:
    """Solve group after group, each from the last solution, for as long as `goes_on`.

    In the result the weights and the shares are lists, since their widths differ.
    """
    observations, parts = with_padding(observations), []
    for group in groups:
        parts.append((yield from solve_stage(observations, region, options, group, start)))
        start = parts[-1].weights[-1, : group[-1] + 1]
        degrees = np.concatenate(groups[: len(parts)])
        if not goes_on(degrees, np.concatenate([part.log_likelihood for part in parts])):
            break

    def joined(fields: tuple[np.ndarray, ...]) -> Any:
        return np.concatenate(fields) if fields[0].ndim == 1 else [row for f in fields for row in f]

    return np.concatenate(groups[: len(parts)]), Solutions(*map(joined, zip(*parts, strict=True)))
