"""Sketch data where they lie with Dask, merge the sketches, and fit once.

    pip install "dask[distributed]"
    python examples/dask_sketch.py

This starts two workers on this machine. For a real cluster, give `Client` its scheduler's address.
"""

import operator

import dask.bag
import numpy as np
from dask.distributed import Client, LocalCluster

import bernjax as bj


def read(part):
    """Stands for reading one file or partition."""
    return np.random.default_rng(part).beta(2, 5, 250_000)


if __name__ == "__main__":
    cluster = LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None
    )
    with cluster, Client(cluster):
        parts = dask.bag.from_sequence(range(8)).map(read)
        sketch = parts.map(bj.Sketch((0, 1)).update).fold(operator.add).compute()

    fit = bj.fit(sketch, degree=50)
    print(fit.n)
    print(fit.log_likelihood)
