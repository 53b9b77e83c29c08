"""The options of `fit`, checked once."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bernjax._core.arrays import AnyArray, Scalar, is_traced
from bernjax._core.checks import (
    candidate_degrees,
    column,
    one_of,
    positive_tolerance,
    refuse,
    true_or_false,
    whole_number,
)
from bernjax._data.intake import NAN_POLICIES, SAMPLINGS
from bernjax._data.point_masses import Steps
from bernjax._data.sample import Reading
from bernjax._distribution.foreign import AnyWarp, as_warp
from bernjax._distribution.warp import Warp
from bernjax._distribution.wrappers import listed_values
from bernjax._solve.criteria import CRITERIA, Criterion
from bernjax._solve.path import STARTS, Newton, Solver
from bernjax._solve.region import Restriction
from bernjax._solve.simplex import default_gap
from bernjax._solve.softmax import SOLVERS

from .constraint import Constraint
from .degrees import LADDER
from .smooth_model import DEGREE, Model

FAMILIES = {
    "normal": Warp.normal(),
    "lognormal": Warp.lognormal(),
    "logistic": Warp.logistic(),
    "loglogistic": Warp.loglogistic(),
}
WARPS = ("auto", *FAMILIES)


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
        return self.tol or default_gap(counts.sum(), restriction.equalities)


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
    smooth: bool = False
    is_warp_implied: bool = False  # by an open end, so that a sample without one is to have none
    steps: Steps = Steps()  # noqa: RUF009
    offers_steps: bool = False  # whether the user's call could take `discrete` and `point_masses`

    @property
    def has_steps(self) -> bool:
        return self.steps.discrete or self.steps.values != ()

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
    def model(self) -> Model:
        """The smooth fit's."""
        return Model(self.top, self.constraint.symmetric)

    @property
    def prunes(self) -> bool:
        """Whether bounds may stand in for most candidates: the best is all that is needed."""
        is_nested = not self.constraint.zeros
        needs_every_score = self.averages or self.criterion.inset or self.whole_path
        is_default_search = not self.candidates and self.effort == Effort()
        return is_default_search and is_nested and not needs_every_score

    @property
    def shifts(self) -> int:
        """How many of the warp's parameters intervals allow for. A constraint ties them down."""
        return 4 * (self.warp is not None and self.constraint == Constraint())

    def reading(self, warp: AnyWarp | None, is_traced: bool = False) -> Reading:
        sampling, top, keeps_source = self.sampling, None, self.warp in FAMILIES
        if not self.smooth:  # which compresses the rows itself, and chooses a warp from those
            sampling = sampling if self.selects or sampling != "independent" else None
            top, keeps_source = self.top, self.warp is not None or warp is not None
        steps = self.steps if self.has_steps else None
        return Reading(self.nan_policy, sampling, top, keeps_source, is_traced, steps)


def parse(
    degree: Any = None,
    criterion: str = "penalized",
    *,
    solver: str = "newton",
    polish: bool = True,
    constraint: Constraint | None = None,
    init: Any = None,
    tol: float | None = None,
    max_steps: int | None = None,
    nan_policy: str = "raise",
    sampling: str = "independent",
    warp: Any = None,
    smooth: bool = False,
    has_open_end: Callable[[], bool] = bool,
    steps: tuple[Any, Any] | None = None,
) -> tuple[Options, AnyArray | None, AnyWarp | None]:
    """The options; the starting weights, if `init` gives any; and the warp, if one is given.

    `steps` has `discrete` and `point_masses`, if the user's call takes those.
    """
    if is_traced(degree, tol, max_steps, polish, smooth):
        raise TypeError(
            "degree, tol, max_steps, polish and smooth must be concrete, since they shape the "
            "program. Close over them, or list them in jit's static_argnames."
        )
    if not isinstance(constraint, Constraint | None):
        raise TypeError(f"constraint must be a bernjax.Constraint or None, not {constraint!r:.60}.")
    polish, smooth = true_or_false(polish, "polish"), true_or_false(smooth, "smooth")
    # A smooth fit leaves an open end open, which takes a warp.
    if is_implied := smooth and warp is None and has_open_end():
        warp = "auto"
    effort = Effort(
        solver=SOLVERS[one_of(solver, SOLVERS, "solver")](polish),
        init=one_of(init, STARTS, "init") if isinstance(init, str) else None,
        tol=positive_tolerance(tol, "the gap to reach"),
        max_steps=None if max_steps is None else min(whole_number(max_steps, "max_steps"), 2**30),
    )
    options = Options(
        candidates=candidate_degrees(DEGREE if smooth and degree is None else degree),
        criterion=CRITERIA[one_of(criterion, CRITERIA, "criterion")],
        constraint=constraint or Options.constraint,
        effort=effort,
        nan_policy=one_of(nan_policy, NAN_POLICIES, "nan_policy"),
        sampling=one_of(sampling, SAMPLINGS, "sampling"),
        warp=one_of(warp, WARPS, "warp") if isinstance(warp, str) else None,
        smooth=smooth,
        is_warp_implied=is_implied,
        steps=_steps(*steps or (False, ()), smooth, warp),
        offers_steps=steps is not None,
    )
    if smooth:
        _refuse_for_smooth(options, solver, polish, init)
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


def _steps(discrete: Any, point_masses: Any, smooth: bool, warp: Any) -> Steps:
    discrete, is_named = true_or_false(discrete, "discrete"), isinstance(point_masses, str)
    if is_named and point_masses != "auto":
        raise ValueError(
            f'point_masses must be "auto" or values such as [0], not {point_masses!r:.60}.'
        )
    values = None if is_named else listed_values(point_masses, discrete)
    # A warp that is given or named may begin within a cell, as a lognormal does within that of 0.
    as_values = smooth and (warp is None or (isinstance(warp, str) and warp == "auto"))
    return Steps(discrete, values, as_values, mixes=discrete and smooth and values == ())


def _refuse_for_smooth(options: Options, solver: str, polish: bool, init: Any) -> None:
    """Name an argument that only the exact fit has a use for."""
    constraint, name = options.constraint, options.criterion.name
    linear = "Of the constraints only `symmetric` is linear in the logits that it penalises"
    rest = replace(constraint, symmetric=False) if constraint.symmetric else constraint
    refused = {
        "A list of degrees": (options.selects, "It has one degree, and estimates a penalty"),
        f'criterion="{name}"': (name != "penalized", "It has no degrees to choose among"),
        f'solver="{solver}"': (solver != "newton", "It always takes Newton steps"),
        "polish=False": (not polish, "It always takes Newton steps"),
        "init": (init is not None, "It starts from a pilot fit"),
        rest: (rest != Options.constraint, linear),
    }
    for argument, (is_given, reason) in refused.items():
        if is_given:
            raise ValueError(
                f"{argument} cannot be used with smooth=True. {reason}. Leave that argument out, "
                "or leave out smooth=True for the exact fit."
            )
    if constraint.symmetric and options.warp == "auto":
        raise ValueError(
            "A symmetric smooth fit needs both ends of the support, and no warp: its centre is "
            "their middle. Pass support=(a, b)."
        )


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
