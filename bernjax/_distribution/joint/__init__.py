"""Distributions of several variables: copulas, and margins tied by a vine of them."""
