"""Spread a batch over every JAX device of one machine.

On accelerators nothing needs setting. To try it with four CPU devices:

    JAX_NUM_CPU_DEVICES=4 python examples/devices.py
"""

import jax
import numpy as np

import bernjax as bj

samples = np.random.default_rng(0).beta(2, 5, (100, 100))
fits = bj.fit_batch(samples, (0, 1))

print(f"{jax.local_device_count()} devices")
print(fits.degree.tolist())
print(fits.log_likelihood.tolist())
