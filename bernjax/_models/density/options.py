"""The options of `fit`, checked once."""

import numbers
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from bernjax._data.data import column
from bernjax._data.sample import Intake
from bernjax._data.sampling import SAMPLINGS
from bernjax._distribution.foreign import AnyWarp, as_warp
from bernjax._distribution.warp import Warp
from bernjax._distribution.warped import Scale, warp_of
from bernjax._models.criteria import (
    CRITERIA,
    UNDER_FLAT,
    UNDER_LEVEL,
    UNDER_NORMAL,
    Criterion,
)
from bernjax._problem.likelihood import default_tolerance
from bernjax._problem.region import Restriction
from bernjax._runtime.arrays import AnyArray, Scalar, is_traced
from bernjax._runtime.checks import candidate_degrees, one_of, refuse, whole_number
from bernjax._solvers import SOLVERS
from bernjax._solvers.newton import Newton
from bernjax._solvers.solver import Solver
from bernjax._solvers.starts import STARTS

from .constraint import Constraint
from .search import LADDER

WARPS = ("auto", "normal", "lognormal")


@dataclass(frozen=True)
class Effort:
    """How each degree is to be solved. None stands for a default."""

    solver: Solver = field(default_factory=Newton)
    init: str | None = None
    tol: float | None = None
    max_steps: int | None = None

    @property
    def steps(self) -> int:
        return self.solver.default_steps if self.max_steps is None else self.max_steps

    def tolerance(self, counts: AnyArray, restriction: Restriction) -> Scalar:
        return self.tol or default_tolerance(counts.sum(), restriction.equalities)


@dataclass(frozen=True)
class Options:
    """Everything about a fit that is not an array."""

    candidates: tuple[int, ...] | None  # None for the automatic search
    criterion: Criterion = CRITERIA["penalized"]
    constraint: Constraint = Constraint()  # noqa: RUF009
    effort: Effort = Effort()
    nan_policy: str = "raise"
    sampling: str = "independent"
    warp: str | None = None  # if it is to be estimated
    whole_path: bool = False  # whether the automatic search must solve every candidate

    @property
    def selects(self) -> bool:
        return self.candidates is None or len(self.candidates) > 1

    @property
    def averages(self) -> bool:
        return self.selects and self.criterion.averages

    @property
    def allows_for_rounding(self) -> bool:
        return self.selects and self.criterion.allows_for_rounding

    @property
    def top(self) -> int:
        return int(LADDER[-1]) if self.candidates is None else self.candidates[-1]

    @property
    def prunes(self) -> bool:
        """Whether bounds may stand in for most candidates: the best is all that is needed."""
        is_nested = not (self.constraint.zeros or self.averages or self.criterion.inset)
        return not (self.candidates or self.whole_path) and is_nested and self.effort == Effort()

    @property
    def shifts(self) -> int:
        """How many of the warp's parameters intervals allow for. A constraint ties them down."""
        return 4 * (self.warp is not None and self.constraint == Constraint())

    def suited_to(self, scale: Scale) -> Self:
        """With an open end and a chosen warp, the default criterion has constants of its own."""
        warp, is_default = warp_of(scale), self.criterion == Options.criterion
        if self.warp != "auto" or not is_default or scale.high - scale.low < np.inf:
            return self
        if not (isinstance(warp, Warp) and warp.flat > 0):
            return replace(self, criterion=UNDER_NORMAL)
        return replace(self, criterion=UNDER_LEVEL if warp._is_linear else UNDER_FLAT)

    def intake(self, warp: AnyWarp | None) -> Intake:
        matters = self.selects or self.sampling != "independent"
        is_warped = self.warp is not None or warp is not None
        return Intake(self.nan_policy, self.sampling if matters else None, self.top, is_warped)


def parse(
    degree: Any = None,
    criterion: str = "penalized",
    solver: str = "newton",
    polish: bool = True,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    sampling: str = "independent",
    warp: Any = None,
) -> tuple[Options, AnyArray | None, AnyWarp | None]:
    """The options; the starting weights, if `init` gives any; and the warp, if one is given."""
    if is_traced(degree, tol, max_steps, polish):
        raise TypeError(
            "degree, tol, max_steps and polish must be concrete, since they shape the program. "
            "Close over them, or list them in jit's static_argnames."
        )
    if not isinstance(constraint, Constraint | None):
        raise TypeError(f"constraint must be a bernjax.Constraint or None, not {constraint!r:.60}.")
    if not isinstance(polish, bool | np.bool_):
        raise TypeError(f"polish must be True or False, not {polish!r:.60}.")
    if tol is not None and not (isinstance(tol, numbers.Real) and 0 < float(tol) < np.inf):
        raise ValueError(
            f"tol is the gap to reach, and must be a positive number, not {tol!r:.60}."
        )
    effort = Effort(
        solver=SOLVERS[one_of(solver, SOLVERS, "solver")](bool(polish)),
        init=one_of(init, STARTS, "init") if isinstance(init, str) else None,
        tol=None if tol is None else float(tol),
        max_steps=None if max_steps is None else min(whole_number(max_steps, "max_steps"), 2**30),
    )
    options = Options(
        candidates=candidate_degrees(degree),
        criterion=CRITERIA[one_of(criterion, CRITERIA, "criterion")],
        constraint=constraint or Constraint(),
        effort=effort,
        nan_policy=one_of(nan_policy, ("raise", "omit"), "nan_policy"),
        sampling=one_of(sampling, SAMPLINGS, "sampling"),
        warp=one_of(warp, WARPS, "warp") if isinstance(warp, str) else None,
    )
    if warp is not None and (options.constraint.shape or options.constraint.symmetric):
        raise ValueError(
            f"{constraint} cannot be kept with a warp: a shape or a symmetry of the polynomial is "
            "not one of the density, which the warp multiplies. Leave the warp out."
        )
    if options.criterion.inset and len(options.candidates or ()) == 2:
        raise ValueError(
            "The change-point rule needs a candidate on each side of its choice, but there are "
            "only 2. Pass more, such as degree=range(2, 101)."
        )
    known = options.constraint
    if options.averages and known.shape == "unimodal" and not known.symmetric:
        raise ValueError(
            'criterion="average" cannot keep shape="unimodal": a mixture of unimodal densities may '
            'have several modes. Use criterion="penalized".'
        )
    start = None if init is None or effort.init else _starting_weights(init, options)
    return options, start, None if warp is None or options.warp else as_warp(warp, fixed=True)


def _starting_weights(init: Any, options: Options) -> AnyArray:
    weights = column(init, "init")
    if not is_traced(weights):
        bad = ~((weights >= 0) & (weights < np.inf))
        refuse(bad, weights, "weights in init are negative or not finite", "Use 0 or more.")
        if not weights.any():
            raise ValueError('init has no positive weight. Give it one, or pass init="uniform".')
    if len(weights) > options.top + 1 or (not options.selects and len(weights) <= options.top):
        raise ValueError(
            f"init has {len(weights)} weights, but degree {options.top} has {options.top + 1}. "
            "Match them; `dist.elevate` raises the degree of earlier weights."
        )
    return weights / weights.sum()
