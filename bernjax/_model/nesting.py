"""Whether one model of one's own can be tested against another, and what it gains."""

import operator
from dataclasses import replace
from functools import partial, reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from bernjax._core.arrays import AnyArray, Flag, is_traced, namespace
from bernjax._core.checks import require
from bernjax._core.compiling import calling_user_code, program
from bernjax._core.status import warn
from bernjax._errors.ratio import NOT_INDEPENDENT, Gain
from bernjax._solve.objective import Objective

from .diagnostics import listed_parameters
from .likelihood import Likelihood
from .parameters import SINGLE, Layout, PyTree
from .solve import KEPT, Fitted, solve


def gain_over(full: Fitted, reduced: Fitted) -> Gain:
    is_valid = _are_comparable(full.likelihood, reduced.likelihood)
    solution, layout = reduced.solution, reduced.likelihood.model.layout
    if layout.smooth:  # two penalties would differ by more than the models do
        smoothing = full.solution.frame.smoothing
        assert smoothing is not None
        own = smoothing.for_layout(full.likelihood.model.layout, layout)
        likelihood = replace(reduced.likelihood, start=solution.params)
        solution = calling_user_code(
            lambda: solve(reduced.settings, likelihood, reduced.tol, own, False)
        )
        is_valid &= require(
            solution.verdict.has_profile,
            lambda: (
                "At the full model's smoothness the reduced one did not converge. Raise its "
                '`max_steps`, or take an interval from `estimate` with method="profile".'
            ),
        )
    df = full.solution.rank - solution.rank
    if not is_traced(df) and df > 1:
        _warn_of_lost_parameters(full, reduced)
    return Gain(
        full.solution.maximum - solution.maximum,
        df,
        _is_on_a_limit(full.likelihood, reduced.likelihood),
        is_valid,
    )


def _are_comparable(full: Likelihood, reduced: Likelihood) -> Flag:
    require(full.intake.are_copies and reduced.intake.are_copies, lambda: NOT_INDEPENDENT)
    first, second = full.model, reduced.model
    require(
        (first.extended is None) == (second.extended is None),
        lambda: (
            "Only one of the fits is `extended`, so only its likelihood has a term for the "
            "number of rows. Pass `extended` to both, or to neither."
        ),
    )
    penalties = [own.penalty for own in (first, second) if own.penalty]
    require(
        not penalties or (len(penalties) == 2 and penalties[0].is_like(penalties[1])),
        lambda: (
            "The fits have different penalties, so their maxima measure different things. Pass "
            "the same function as `penalty` to both, or leave it out."
        ),
    )
    require(
        _smooth_shapes(first.layout) == _smooth_shapes(second.layout),
        lambda: (
            "The fits have different smooth entries, and a penalised series has no fixed number "
            "of parameters. Give both the same. To see whether a smooth part matters, take its "
            "band from `estimate` with simultaneous=True, or leave it out of `smooth` in both."
        ),
    )
    words = (
        "The fits are to different data or weights. Pass the same `data` and `sample_weight` to "
        "both, and let the reduced model read the columns that it needs."
    )
    require(full.size == reduced.size, lambda: words)
    weights = _are_equal(full.intake.weights, reduced.intake.weights)
    return require(weights & _are_same_rows(full.data, reduced.data), lambda: words)


def _smooth_shapes(layout: Layout) -> dict[str, list[tuple[int, ...]]]:
    return {entry: [own.shape for own in layout.places(entry)] for entry in layout.smooth}


def _are_same_rows(first: PyTree, second: PyTree) -> Flag:
    """Arrays of one name and shape must be equal, and some column must be in both."""
    ours, theirs = (dict(jax.tree.leaves_with_path(data)) for data in (first, second))
    is_alike = ours.keys() == theirs.keys()
    shared = [
        _are_equal(array, theirs[path])
        for path, array in ours.items()
        if path in theirs
        and array.shape == theirs[path].shape
        and (is_alike or isinstance(path[-1], jax.tree_util.DictKey))
    ]
    if shared:
        return reduce(operator.and_, shared)
    xp = namespace(first, second)
    left, right = (
        xp.concatenate([xp.nan_to_num(a[:64]).reshape(len(a[:64]), -1) for a in own.values()], 1)
        for own in (ours, theirs)
    )
    varies = (left != left[:1]).any(axis=0)
    return ((left[:, :, None] == right[:, None, :]).all(axis=0) & varies[:, None]).any()


def _are_equal(first: AnyArray, second: AnyArray) -> Flag:
    return ((first == second) | ((first != first) & (second != second))).all()


def _is_on_a_limit(full: Likelihood, reduced: Likelihood) -> Flag:
    """Whether the reduced model fixes a parameter at a limit of the full one."""
    ours, theirs = full.model.layout, reduced.model.layout
    here, there = _shared(ours, theirs, ~ours.flags(ours.fixed), theirs.flags(theirs.fixed))
    if full.bounds.lower is None:
        return False
    held, (lower, upper) = reduced.start[there], full.bounds
    gaps = namespace(held, lower).minimum(abs(held - lower[here]), abs(held - upper[here]))  # pyright: ignore
    return (gaps <= SINGLE * abs(held)).any()


def _warn_of_lost_parameters(full: Fitted, reduced: Fitted) -> None:
    """Such as a peak's position, which means nothing once its share is 0."""
    ours, theirs = full.likelihood.model.layout, reduced.likelihood.model.layout
    likelihood = replace(reduced.likelihood, start=reduced.solution.params)
    is_idle = np.diag(reduced.solution.information) == 0
    if theirs.fixed:
        is_idle &= calling_user_code(lambda: np.asarray(_has_no_effect(likelihood)))
    here, _ = _shared(ours, theirs, np.diag(full.solution.information) != 0, is_idle)
    if len(here):
        named = listed_parameters(ours.names(), np.isin(np.arange(ours.size), here))
        warn(
            f"The reduced model does not depend on {named}, so the full one can search there for a "
            "chance excess, and the p-value may be too small. For a test at one known value, list "
            "it in `fixed` in both fits."
        )


@partial(program, work="errors", kept=KEPT)
def _has_no_effect(likelihood: Likelihood) -> Array:
    """Flags for the parameters, fixed or not, on which no row depends at the start."""
    model, start = likelihood.model, jnp.asarray(likelihood.start)
    rows = replace(likelihood, model=model._replace(layout=replace(model.layout, fixed=()))).rows
    weights = jnp.cos(jnp.arange(likelihood.size, dtype=start.dtype))  # under which none cancel
    return Objective(rows, weights).gradient(start) == 0


def _shared(
    ours: Layout, theirs: Layout, here: np.ndarray, there: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The positions in each layout of the parameters that are flagged in both, by name."""
    first, second = np.array(ours.names()), np.array(theirs.names())
    _, i, j = np.intersect1d(first[here], second[there], return_indices=True)
    return np.flatnonzero(here)[i], np.flatnonzero(there)[j]
