"""Solvers for the one problem. They see rows and counts, and nothing of the data."""

from .bfgs import LBFGS
from .em import EM
from .newton import Newton
from .solver import Solver

SOLVERS: dict[str, type[Solver]] = {"newton": Newton, "bfgs": LBFGS, "em": EM}
