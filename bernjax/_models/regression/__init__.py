"""Regression: P(Y <= y | x) = F(h(y) + x'beta), with a Bernstein polynomial in h.

`fit.py` shows the steps: standardise the rows, search the degrees, find the errors, and check.
"""
