"""Solvers for the problem in `_likelihood`. They see rows and counts, and nothing of the data."""
