"""`fit`: the density of one variable, by the exact fit or the smooth one."""
