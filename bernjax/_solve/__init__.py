"""The solvers, the derivatives of their maxima, and the choice of a degree or a penalty."""
