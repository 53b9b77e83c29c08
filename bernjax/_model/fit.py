"""`fit_model`: the public function, and its arguments checked and converted."""

import numbers
from collections.abc import Callable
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
    real_or_traced,
    whole_number,
)
from bernjax._core.columns import named_columns
from bernjax._core.compiling import calling_user_code, float64, lenient, on_automatic_axes
from bernjax._core.frames import is_frame, plain_column
from bernjax._data.intake import read_rows

from .likelihood import Function, Layout, Likelihood, Model, PyTree, traced
from .result import ModelFit
from .solve import Settings, Solver, solve


def fit_model(
    log_likelihood: Callable[[Any, Any], Any],
    start: Any,
    data: Any,
    *,
    sample_weight: Any = None,
    sampling: str = "independent",
    clusters: Any = None,
    penalty: Callable[[Any], Any] | None = None,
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
        sampling: "independent"; "weighted" for survey or importance weights, or with no weights
            for robust errors; or "chain" for rows that depend on those before them.
        clusters: A label for each row. Rows with one label may depend on each other.
        penalty: A function of `params` that is subtracted from the sum.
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

    def fitted(start: Any, data: Any, sample_weight: Any, clusters: Any) -> ModelFit:
        likelihood, vector = _checked(
            log_likelihood, start, data, sample_weight, sampling, clusters, penalty
        )
        return ModelFit(solve(settings, likelihood, vector, tol), likelihood, vector)

    return calling_user_code(
        partial(on_automatic_axes, fitted, start, data, sample_weight, clusters)
    )._warned()


def _checked(
    log_likelihood: Any,
    start: Any,
    data: Any,
    sample_weight: Any,
    sampling: Any,
    clusters: Any,
    penalty: Any,
) -> tuple[Likelihood, AnyArray]:
    """The model with its data, and the start as a vector: NumPy's if nothing is traced."""
    given, (layout, vector), (data, left_out) = data, _parameters(start), _numeric(data)
    size = _common_length(data)
    # A NaN may mean something to the user's function, so no row counts as missing.
    intake = read_rows(
        {"data": np.zeros(size, bool)},
        sample_weight,
        sampling,
        clusters,
        given={"data": given},
        remedy="Label each such row, or give it a `sample_weight` of 0.",
    )
    is_concrete = not is_traced(vector, data, intake)
    with float64() if is_concrete else lenient():
        vector = (
            vector if is_concrete else jnp.asarray(vector, _dtype(vector, data, intake.weights))
        )
        params = layout.unravel(vector)
        own = _log_likelihood(log_likelihood, params, data, size, left_out)
        model = Model(own, None if penalty is None else _penalty(penalty, params), layout)
    if is_concrete and any(f and f.digest is None for f in (model.log_likelihood, model.penalty)):
        vector = jnp.asarray(vector, precision(0.0))
    return Likelihood(data, intake, model), vector


def _dtype(*trees: PyTree) -> np.dtype:
    """Parameters are as precise as the traced numbers."""
    leaves = [leaf for leaf in jax.tree.leaves(trees) if is_traced(leaf)]
    return precision([leaf for leaf in leaves if jnp.issubdtype(leaf.dtype, jnp.floating)])


def _parameters(start: Any) -> tuple[Layout, AnyArray]:
    leaves, structure = jax.tree.flatten(start)
    leaves = [real_or_traced(leaf, "Each leaf of start") for leaf in leaves]
    layout = Layout(structure, tuple(leaf.shape for leaf in leaves))
    if not sum(leaf.size for leaf in leaves):
        raise ValueError('start has no parameters. Pass their first values, as in {"mean": 0.0}.')
    if is_traced(leaves):
        with lenient():
            return layout, jnp.concatenate([leaf.ravel() for leaf in leaves])
    return layout, np.concatenate([leaf.ravel() for leaf in leaves], dtype=float)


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


def _penalty(call: Any, params: PyTree) -> Function:
    function, result = traced(call, "penalty", params)
    if getattr(result, "shape", None) != ():
        raise ValueError("penalty must return one number. Sum its terms.")
    return function
