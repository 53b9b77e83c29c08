"""The Bernstein distribution for NumPyro models."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import bernjax

from ._runtime.arrays import Scalar, is_traced
from ._runtime.checks import STRICT, real_array

try:
    from numpyro.distributions import Distribution, constraints
    from numpyro.distributions.util import validate_sample
except ImportError as error:
    raise ImportError(
        "bernjax.numpyro needs NumPyro, which could not be imported. Run `pip install numpyro`, or "
        "install bernjax with its `numpyro` extra."
    ) from error

__all__ = ["Bernstein"]


class Bernstein(Distribution):
    """`bernjax.Bernstein` as a NumPyro distribution: a likelihood or a prior on [low, high].

    Draws are reparameterised. As elsewhere in NumPyro, `mean` and `variance` are properties.

    Args:
        weights: Shape (..., m + 1), on the simplex. Leading axes broadcast against the ends.
        low: The lower end of the support.
        high: The upper end.
        validate_args: Whether NumPyro checks the parameters, and the values given to `log_prob`.

    >>> import numpyro
    >>> from bernjax.numpyro import Bernstein
    >>> def model(y=None):
    ...     weights = numpyro.sample("weights", numpyro.distributions.Dirichlet(np.ones(4)))
    ...     with numpyro.plate("data", 20):
    ...         return numpyro.sample("y", Bernstein(weights, low=0.0, high=7.0), obs=y)
    >>> numpyro.handlers.seed(model, 0)().shape
    (20,)
    >>> print(f"{Bernstein([0.25, 0.75]).mean:.4f}")
    0.5833
    """

    arg_constraints = {  # noqa: RUF012
        "weights": constraints.simplex,
        "low": constraints.dependent(is_discrete=False, event_dim=0),
        "high": constraints.dependent(is_discrete=False, event_dim=0),
    }
    reparametrized_params = ["weights", "low", "high"]  # noqa: RUF012
    pytree_data_fields = ("weights", "low", "high")

    def __init__(
        self, weights: Any, low: Any = 0.0, high: Any = 1.0, *, validate_args: bool | None = None
    ) -> None:
        self.weights = _parameter(weights, "weights")
        self.low, self.high = _parameter(low, "low"), _parameter(high, "high")
        shapes = self.infer_shapes(*map(np.shape, (self.weights, self.low, self.high)))
        super().__init__(*shapes, validate_args=validate_args)

    @classmethod
    def infer_shapes(
        cls, weights: tuple[int, ...], low: tuple[int, ...] = (), high: tuple[int, ...] = ()
    ) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The batch shape and the event shape, from the shapes of the parameters."""
        if not weights:
            raise ValueError("weights must have shape (..., degree + 1), but is a single number.")
        return np.broadcast_shapes(weights[:-1], low, high), ()

    def validate_args(self, strict: bool = True) -> None:
        """NumPyro's checks, and that low < high, which it leaves out."""
        super().validate_args(strict)
        if not is_traced(self.low, self.high):
            STRICT.ordered(np.asarray(self.low), np.asarray(self.high))

    @constraints.dependent_property(is_discrete=False, event_dim=0)  # pyright: ignore
    def support(self) -> constraints.Constraint:  # pyright: ignore
        return constraints.interval(self.low, self.high)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        return self._plain().sample(key, sample_shape)

    @validate_sample
    def log_prob(self, value: Any, intermediates: object = None) -> Array:
        return self._plain().log_prob(value)

    def cdf(self, value: Any) -> Array:
        return self._plain().cdf(value)

    def icdf(self, q: Any) -> Array:
        return self._plain().icdf(q)

    @property
    def mean(self) -> Array:
        return self._plain().mean()

    @property
    def variance(self) -> Array:
        return self._plain().variance()

    def entropy(self) -> Array:
        return self._plain().entropy()

    def _plain(self) -> bernjax.Bernstein:
        return bernjax.Bernstein(self.weights, (self.low, self.high))


def _parameter(value: Any, name: str) -> Scalar:
    """An array, or a plain number. Concrete ones keep their float64, which timestamps need."""
    if is_traced(value):
        return jnp.asarray(value)
    array = real_array(value, name)
    return array if array.ndim else float(array)
