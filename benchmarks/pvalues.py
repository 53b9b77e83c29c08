"""The error of the null proportion beside Storey's estimate, on 3,000 simulated z-tests."""

import itertools
import warnings

import numpy as np
from scipy import stats

import bernjax as bj

RUNS, N = 50, 3000

if __name__ == "__main__":
    warnings.simplefilter("ignore", bj.FitWarning)
    rng, rows = np.random.default_rng(5), []
    print("sides, proportion, effect: root mean squared error of ours and of Storey's at 0.5")
    for sides, proportion, effect in itertools.product((1, 2), (0.5, 0.7, 0.9), (1, 2, 3)):
        z = rng.normal(size=(RUNS, N)) + effect * (np.arange(N) >= proportion * N)
        samples = stats.norm.sf(z) if sides == 1 else 2 * stats.norm.sf(abs(z))
        estimates = [(bj.null_proportion(p).value, min(2 * np.mean(p > 0.5), 1)) for p in samples]
        rows.append(np.sqrt(np.mean((np.array(estimates) - proportion) ** 2, axis=0)))
        print(sides, proportion, effect, rows[-1].round(4), flush=True)
    ours, storeys = np.transpose(rows)
    print(
        f"mean: {ours.mean():.4f} against {storeys.mean():.4f}; "
        f"lower in {np.sum(ours < storeys)} of {len(rows)}"
    )
