"""The Bernstein distribution."""

from .bernstein import Bernstein, load

__all__ = ["Bernstein", "load"]
