"""The one problem: its basis, rows, allowed weights, likelihood and certificate."""
