"""What fitting one sample produces, before it is dressed as a `Fit`."""

from typing import Any, NamedTuple

from .._data.sample import Sample


class Path(NamedTuple):
    """One entry for each candidate degree. `log_likelihood` is in the data's units."""

    degrees: Any
    log_likelihood: Any
    gap: Any
    score: Any


class Solution(NamedTuple):
    """A maximum at one degree. Zeros may follow the weights and the shares."""

    degree: Any
    weights: Any
    shares: Any
    mode: Any


class Outcome(NamedTuple):
    sample: Sample
    solution: Solution  # at the chosen degree
    weights: Any  # of the estimate: the solution's, unless the candidates are averaged
    weights_degree: Any
    log_likelihood: Any
    gap: Any
    converged: Any
    status: Any
    path: Path
    step: Any  # of the rounding that was noticed, on the unit scale, or 0
