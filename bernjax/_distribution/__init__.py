"""The distributions, of one variable and of several."""
