"""Information matrices, standard errors and intervals, for the outcome of one sample."""
