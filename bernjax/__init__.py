"""Certified maximum-likelihood density estimation with Bernstein polynomials, in JAX."""

from importlib import import_module
from typing import TYPE_CHECKING

__version__ = "0.1.0"

if TYPE_CHECKING:
    from ._exports import *  # noqa: F403
    from ._exports import __all__ as __all__
else:
    # JAX is loaded at the first use of a name, so that the command can catch Ctrl-C before then.

    def __getattr__(name: str) -> object:
        if "__all__" not in globals() and (name == "__all__" or not name.startswith("_")):
            exports = import_module("._exports", __name__)
            for key in (*exports.__all__, "__all__"):
                globals().setdefault(key, vars(exports)[key])
        if name not in globals():
            raise AttributeError(f"module 'bernjax' has no attribute {name!r}")
        return globals()[name]

    def __dir__() -> list[str]:
        return sorted({*__getattr__("__all__"), *globals()})
