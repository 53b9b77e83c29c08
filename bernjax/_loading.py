"""`load`: reading everything that can be saved."""

import os
from typing import Any

from ._distribution import storage
from ._distribution.bernstein import Bernstein
from ._distribution.copula import Copula
from ._distribution.joint import Joint
from ._distribution.wrappers import Discrete, Inflated
from ._regression.result import Regression

# For each kind of file, the newest version and what builds it.
_KINDS = {
    "Bernstein": (4, Bernstein._from_fields),
    "Copula": (2, Copula._from_fields),
    "Discrete": (4, Discrete._from_fields),
    "Inflated": (4, Inflated._from_fields),
    "Joint": (4, Joint._from_fields),
    "Regression": (2, Regression._from_fields),
}


def load(path: str | os.PathLike[str]) -> Any:
    """Read what a `save` method wrote.

    >>> bj.Bernstein([0.25, 0.75], support=(0, 7)).save(folder / "model.json")
    >>> bj.load(folder / "model.json")
    Bernstein(degree=1, support=(0, 7))
    """
    return storage.read(path, _KINDS)
