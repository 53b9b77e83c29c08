"""A `Bernstein` as the fields of its file."""

import numpy as np

from bernjax._runtime.arrays import AnyArray, Scalar
from bernjax._runtime.checks import SUM_TOLERANCE, check_ordered, number_or_array, real_array

from .foreign import AnyWarp
from .storage import Fields, entry, listed, numbers
from .warp import Warp

_OPEN = {"low": -np.inf, "high": np.inf}


def as_fields(
    weights: AnyArray, support: tuple[Scalar, Scalar], warp: AnyWarp | None
) -> tuple[int, Fields]:
    """The lowest version that can hold the distribution, and its fields."""
    weights = real_array(weights, "weights")
    _refuse_unloadable(weights)
    fields = {
        "dtype": weights.dtype.name,
        "support": [*map(listed, support)],
        "weights": weights.tolist(),
    }
    if warp is None:
        check_ordered(*(np.asarray(end, float) for end in support))
        return 1, fields
    if not isinstance(warp, Warp):
        raise TypeError(
            f"A warp of type {warp} cannot be saved: a file holds numbers, and no code. Use a "
            "`bernjax.Warp`, or save `dist.weights` and build the distribution again."
        )
    saved = {name: listed(value) for name, value in warp._checked().parameters.items()}
    if warp.shoulder == "normal":
        return 2, fields | {"warp": saved}
    saved["shoulder"] = warp.shoulder
    if warp.components:
        saved["components"] = [[*map(listed, component)] for component in warp.components]
    return 3, fields | {"warp": saved}


def from_fields(fields: Fields) -> tuple[np.ndarray, list, Warp | None]:
    """The weights, the support and the warp, for `Bernstein` to check."""
    dtype, support = fields.get("dtype"), fields.get("support")
    if dtype not in ("float32", "float64"):
        raise ValueError(f'"dtype" must be "float32" or "float64", not {dtype!r:.40}.')
    if not isinstance(support, list) or len(support) != 2:
        raise ValueError(f'"support" must be a list of two ends, not {support!r:.40}.')
    weights = numbers(fields.get("weights"), "weights").astype(dtype)
    if fields.get("version") == 1:
        return weights, [numbers(end, "support") for end in support], None
    saved = entry(fields, "warp", dict)
    parts = {
        k: number_or_array(numbers(saved.get(k, ""), k, _OPEN.get(k)), k) for k in Warp().parameters
    }
    ends = [
        numbers(end, "support", null) for end, null in zip(support, _OPEN.values(), strict=True)
    ]
    if fields.get("version") == 2:
        return weights, ends, Warp(**parts, shoulder="normal", components=())._checked()
    components = map(_component, entry({"components": []} | saved, "components", list))
    warp = Warp(**parts, shoulder=entry(saved, "shoulder", str), components=tuple(components))
    return weights, ends, warp._checked()


def _component(saved: object) -> tuple[Scalar, Scalar, Scalar]:
    if not isinstance(saved, list) or len(saved) != 3:
        raise ValueError(f"A component must be [logit, loc, scale], not {saved!r:.40}.")
    logit, loc, scale = (number_or_array(numbers(v, "components"), "components") for v in saved)
    return logit, loc, scale


def _refuse_unloadable(weights: np.ndarray) -> None:
    """A fit or a JAX transformation can make weights that `Bernstein` itself would refuse."""
    rows = weights.reshape(-1, weights.shape[-1])
    if not len(rows):
        raise ValueError(f"The weights have shape {weights.shape}, so there is nothing to save.")
    if (failed := np.isnan(rows).any(axis=1)).any():
        raise ValueError(
            f"{failed.sum()} of {len(rows)} distributions have NaN weights, as a failed fit does; "
            f"the first is in row {failed.argmax()}. Save the others, as in "
            "`fits[fits.converged].dist.save(path)`."
        )
    if (rows < 0).any() or (abs(rows.sum(axis=1, dtype=float) - 1) > SUM_TOLERANCE).any():
        raise ValueError(
            "The weights are negative or do not sum to 1, so the file could not be loaded again. "
            "Normalise them, or use `Bernstein.from_logits`."
        )
