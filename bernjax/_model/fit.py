"""`fit_model`: the public function, and its arguments checked and converted."""

import numbers
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bernjax._core.arrays import AnyArray, is_traced, precision
from bernjax._core.checks import (
    one_of,
    positive_tolerance,
    real_array,
    whole_number,
)
from bernjax._core.columns import named_columns
from bernjax._core.compiling import calling_user_code, float64, lenient, on_automatic_axes
from bernjax._core.frames import is_frame, plain_column
from bernjax._core.status import warn
from bernjax._data.intake import read_rows

from .diagnostics import about_many_parameters
from .likelihood import Function, Likelihood, Model, traced
from .parameters import PyTree, read_limits, read_start
from .result import ModelFit
from .search import Settings, Solver
from .smoothing import Smoothing
from .solve import Fitted, solve

_MANY_PARAMETERS = 1500  # from which a fit takes minutes


def fit_model(
    log_likelihood: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    *,
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    penalty: Callable[[Any], Any] | None = None,
    smooth: Collection[str] = (),
    limits: Mapping[str, tuple[Any, Any]] | None = None,
    fixed: Collection[str] = (),
    extended: Callable[[Any], Any] | None = None,
    solver: Solver = "newton",
    tol: float | None = None,
    max_steps: int | None = None,
) -> ModelFit:
    """Fit a model of your own by maximum likelihood, with errors from the information matrix.

    It runs under `jit`, `vmap` and `grad`. Concrete input is fitted in float64.

    Args:
        log_likelihood: A JAX function of `(params, data)` that returns a value for each row.
        start: Any pytree of real numbers. The log-likelihood must be finite there.
        data: An array, a pytree of arrays that share their first axis, or a data frame, which the
            function gets as a dict of its numeric columns.
        sample_weight: A count for each row, unless `sampling` says otherwise.
        sampling: "independent"; "weighted" for survey or importance weights, which may be
            negative, or with no weights for robust errors; or "chain" for rows that depend on those
            before them.
        clusters: A label for each row. Rows with one label may depend on each other.
        penalty: A function of `params` that is subtracted from the sum.
        smooth: Names of entries of a dict `start` that hold the coefficients of a `series` along
            their last axis. Each gets a penalty whose strength is estimated, and which its leading
            axes share.
        limits: A pair (lower, upper) for entries of a dict `start`, such as {"share": (0, 1)}. None
            leaves a side open.
        fixed: Names of entries that keep their start.
        extended: A function of `params` that gives the expected number of rows. `log_likelihood`
            then gives the logarithm of a rate, and the number of rows counts as Poisson.
        solver: "newton", "bfgs" or an Optax optimiser. Newton's method takes the last steps.
        tol: The fit has converged when a Newton step promises to gain no more than this. By
            default it is 1e-8, or 1e-5 in float32.
        max_steps: By default 200 for Newton's method, and 5,000 for the others.

    >>> def log_likelihood(p, counts):
    ...     return jax.scipy.stats.poisson.logpmf(counts, p["rate"])
    >>> fit = bj.fit_model(log_likelihood, {"rate": 1.0}, [2, 6, 3, 5])
    >>> print(f"{fit.params['rate']:.3f} {fit.standard_errors()['rate']:.3f}")
    4.000 1.000
    """
    if not (hasattr(solver, "init") and hasattr(solver, "update")):
        if callable(solver):
            raise TypeError("solver must be an optimiser, such as `optax.adam(0.05)`: call it.")
        one_of(solver, ("newton", "bfgs"), "solver (other than an Optax optimiser)")
    tol = positive_tolerance(tol, "the gain at which to stop")
    settings = Settings(solver, None if max_steps is None else whole_number(max_steps, "max_steps"))

    if extended is not None and sampling == "chain":
        raise ValueError(
            'extended takes the number of rows as Poisson, but with sampling="chain" it is the '
            "length that you chose. Leave one of them out."
        )

    def fitted(start: Any, data: Any, sample_weight: Any, clusters: Any, limits: Any) -> ModelFit:
        given, (layout, vector) = data, read_start(start, smooth, fixed)
        (data, left_out), (bounds, is_within) = (
            _numeric(data),
            read_limits(limits, start, layout, vector),
        )
        size = _common_length(data)
        # A NaN may mean something to the user's function, so no row counts as missing.
        intake = read_rows(
            {"data": np.zeros(size, bool)},
            sample_weight,
            sampling,
            clusters,
            given={"data": given},
            remedy="Label each such row, or give it a `sample_weight` of 0.",
            may_be_negative=True,
        )
        intake = replace(intake, is_valid=intake.is_valid & is_within)
        is_concrete = not is_traced(vector, data, intake, bounds)
        with float64() if is_concrete else lenient():
            if not is_concrete:
                vector = jnp.asarray(vector, _dtype(vector, data, intake.weights, bounds))
            params = layout.unravel(vector)
            own = _log_likelihood(log_likelihood, params, data, size, left_out)
            others = _total(penalty, "penalty", params), _total(extended, "extended", params)
        if is_concrete and any(f and f.digest is None for f in (own, *others)):
            vector = jnp.asarray(vector, precision(0.0))
        likelihood = Likelihood(data, intake, vector, bounds, Model(own, *others, layout))
        if layout.size > _MANY_PARAMETERS:
            warn(about_many_parameters(layout.size, solver == "newton"))
        smoothing = Smoothing.first(layout.frequencies()) if layout.smooth else None
        solution = solve(settings, likelihood, tol, smoothing, True)
        return ModelFit(Fitted(solution, likelihood, settings, tol))

    fit = calling_user_code(
        partial(on_automatic_axes, fitted, start, data, sample_weight, clusters, limits)
    )
    return fit if is_traced(fit) else fit._warned()  # under `grad` its findings are concrete


def _dtype(*trees: PyTree) -> np.dtype:
    """Parameters are as precise as the traced numbers."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    return precision([leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)])


def _is_column(node: object) -> bool:
    """Whether a list or a tuple holds plain numbers, and so is one array and no pytree."""
    if not isinstance(node, list | tuple) or hasattr(node, "_fields") or not node:
        return False
    is_table = isinstance(node, list) and isinstance(node[0], list | tuple)
    return is_table or node[0] is None or isinstance(node[0], numbers.Number | np.generic | str)


def _numeric(data: Any) -> tuple[PyTree, list[str | int]]:
    """Arrays for JAX, with a dict for a frame; and the columns of frames that hold no numbers."""
    left_out = []

    def array(column: Any, name: str) -> AnyArray:
        if is_traced(column):
            return jnp.asarray(column)
        column = plain_column(column)
        values = real_array(column, name)
        if not np.ma.is_masked(column) and (own := np.asarray(column)).dtype.kind in "biu":
            # Labels and flags may serve as indices. In a narrow type, 2 * y - 1 would wrap around.
            return (own if own.dtype == bool else own.astype(np.int64, copy=False)).view()
        return values.astype(float, copy=False).view()

    def convert(path: tuple, node: Any) -> PyTree:
        if not is_frame(node):
            return array(node, f"data{jax.tree_util.keystr(path)}")
        columns = {}
        for name, column in named_columns(node, "data").items():
            try:
                columns[name] = array(column, f"column {name!r}")
            except TypeError:
                left_out.append(name)
        return columns

    return jax.tree.map_with_path(convert, data, is_leaf=_is_column), left_out


def _common_length(data: PyTree) -> int:
    shapes = {
        f"data{jax.tree_util.keystr(path)}": leaf.shape
        for path, leaf in jax.tree.leaves_with_path(data)
    }
    lengths = {shape[:1] for shape in shapes.values()}
    if not lengths or lengths == {(0,)}:
        raise ValueError("There is no data to fit. Pass an array of numbers with at least one row.")
    if len(lengths) > 1 or lengths == {()}:
        found = ", ".join(f"{name} has shape {shape}" for name, shape in shapes.items())
        raise ValueError(
            f"The arrays in data must share their first axis, the rows, but {found:.400}. Let the "
            "log-likelihood close over anything else, and stack samples with a column of labels."
        )
    return lengths.pop()[0]


def _log_likelihood(
    call: Any, params: PyTree, data: PyTree, size: int, left_out: list[str | int]
) -> Function:
    try:
        function, result = traced(call, "log_likelihood", params, data)
    except KeyError as error:
        if not (error.args and error.args[0] in left_out):
            raise
        raise TypeError(
            f"The column {error.args[0]!r} holds text or dates, and JAX takes only numbers. Code "
            "it first, as with `pandas.factorize` or `pandas.get_dummies`."
        ) from None
    shape = getattr(result, "shape", None)
    if shape == ():
        raise ValueError(
            f"log_likelihood returned one number, such as a sum, but must return a value for each "
            f"of the {size} rows. Leave out the sum, and pass any prior as `penalty`."
        )
    if shape != (size,):
        found = type(result).__name__ if shape is None else f"shape {shape}"
        raise ValueError(
            f"log_likelihood must return a value for each row, with shape ({size},), not {found}. "
            "Sum over any other axis, and check that no column broadcasts against a row."
        )
    return function


def _total(call: Any, name: str, params: PyTree) -> Function | None:
    if call is None:
        return None
    function, result = traced(call, name, params)
    if getattr(result, "shape", None) != ():
        raise ValueError(f"{name} must return one number. Sum its terms.")
    return function
