"""Share a batch among processes, which may be on different machines.

Start each with the address of process 0, the number of processes and its own index:

    python examples/processes.py 127.0.0.1:9876 2 0 &
    python examples/processes.py 127.0.0.1:9876 2 1

Every process passes the same batch, fits its share of the rows, and gets the whole result.
"""

import sys

import jax
import numpy as np

import bernjax as bj

address, count, index = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])
jax.distributed.initialize(address, count, index, coordinator_bind_address=address)

samples = np.random.default_rng(0).beta(2, 5, (100, 100))
fits = bj.fit_batch(samples, (0, 1))

print(f"process {jax.process_index()} of {jax.process_count()}")
print(fits.degree.tolist())
print(fits.log_likelihood.tolist())
