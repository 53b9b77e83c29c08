"""`Head` beside other density heads on real regression tasks: python -m benchmarks.head [part ...].

The parts are loss, speed and tuning. A task predicts a table's first column from its others. Of
the tables with 1,000 rows or more, every third is reported. The defaults of `Head` were set on the
others, which `tuning` runs.
"""

import itertools
import sys
import time
import zlib
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax.scipy.stats import norm

import bernjax as bj

from . import real

FEATURES, WIDTH, BATCH = 5, 64, 128
ROWS = {"train": 3000, "validation": 750, "test": 1250}  # at most; always in these proportions
STEPS_PER_CHECK, PATIENCE, MOST_CHECKS = 50, 10, 200
OPTIMISER = optax.chain(optax.clip_by_global_norm(5.0), optax.adam(3e-3))


def mixture(outputs, y):
    """Normals that start with equal shares, spread over the quantiles of a standard normal."""
    logits, means, log_scales = jnp.split(outputs, 3, axis=-1)
    count = logits.shape[-1]
    means = means + norm.ppf((np.arange(count) + 0.5) / count)
    logs = norm.logpdf(y[:, None], means, 0.5 * jnp.exp(log_scales) + 1e-4)
    return jax.nn.logsumexp(jax.nn.log_softmax(logits) + logs, axis=-1)


def spline(outputs, y, bins=8, bound=4.0):
    """A location, a scale and a rational-quadratic spline to a normal, at first the identity."""
    log_scale = outputs[:, 1]
    z = (y - outputs[:, 0]) * jnp.exp(-log_scale)
    across, up, slopes = jnp.split(outputs[:, 2:], [bins, 2 * bins], axis=-1)
    slopes = 1e-3 + jax.nn.softplus(slopes + np.log(np.expm1(1 - 1e-3)))
    slopes = jnp.pad(slopes, [(0, 0), (1, 1)], constant_values=1)

    def knots(logits):
        shares = 1e-3 + (1 - bins * 1e-3) * jax.nn.softmax(logits)
        return bound * (2 * jnp.pad(shares.cumsum(axis=-1), [(0, 0), (1, 0)]) - 1)

    inner, across = z.clip(-bound, bound), knots(across)
    chosen = (inner[:, None] >= across[:, 1:-1]).sum(axis=-1, keepdims=True) == jnp.arange(bins)
    (x0, x1), (y0, y1), (d0, d1) = (
        ((chosen * a[:, :-1]).sum(axis=-1), (chosen * a[:, 1:]).sum(axis=-1))
        for a in (across, knots(up), slopes)
    )
    s, t = (y1 - y0) / (x1 - x0), ((inner - x0) / (x1 - x0)).clip(0, 1)
    below = s + (d0 + d1 - 2 * s) * t * (1 - t)
    value = y0 + (y1 - y0) * (s * t**2 + d0 * t * (1 - t)) / below
    slope = s**2 * (d1 * t**2 + 2 * s * t * (1 - t) + d0 * (1 - t) ** 2) / below**2
    inside = abs(z) < bound
    return norm.logpdf(jnp.where(inside, value, z)) + inside * jnp.log(slope) - log_scale


def bernstein(outputs, y):
    return bj.Head()(outputs).log_prob(y)


PEERS = {"5 normals": (mixture, 15), "10 normals": (mixture, 30), "spline": (spline, 25)}


def start(key, size):
    """Two hidden layers, and a last one that is small, so that each head is at its own start."""
    sizes, keys = (FEATURES, WIDTH, WIDTH, size), jax.random.split(key, 3)
    return [
        (gain * jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape, gain in zip(keys, itertools.pairwise(sizes), (1, 1, 0.01), strict=True)
    ]


def network(layers, rows):
    values = rows[:, 1:]
    for matrix, bias in layers[:-1]:
        values = jax.nn.relu(values @ matrix + bias)
    return values @ layers[-1][0] + layers[-1][1]


def log_densities(log_prob, layers, rows):
    return log_prob(network(layers, rows), rows[:, 0])


def steps(log_prob, layers, state, batches):
    def step(carry, rows):
        layers, state = carry
        gradient = jax.grad(lambda layers: -log_densities(log_prob, layers, rows).mean())(layers)
        updates, state = OPTIMISER.update(gradient, state)
        return (optax.apply_updates(layers, updates), state), None

    return jax.lax.scan(step, (layers, state), batches)[0]


compiled_steps = jax.jit(steps, static_argnums=0)
compiled_densities = jax.jit(log_densities, static_argnums=0)


def held_out(log_prob, size, task, **programs):
    return trained(log_prob, size, task, **programs)[1]


def trained(log_prob, size, task, change=list, steps=compiled_steps, densities=compiled_densities):
    """The network that was best on the validation rows, and its log-density of each test row."""
    seed, train, validation, test = task

    def scores(layers, rows):  # repeated to one length, so that it is compiled once
        length = ROWS["validation"]
        parts = np.resize(rows, (-(-len(rows) // length), length, rows.shape[1]))
        return np.concatenate([densities(log_prob, layers, part) for part in parts])[: len(rows)]

    rng, layers = np.random.default_rng(seed), change(start(jax.random.key(seed), size))
    state, best = OPTIMISER.init(layers), (-np.inf, 0, layers)
    for check in range(MOST_CHECKS):
        batches = train[rng.integers(len(train), size=(STEPS_PER_CHECK, BATCH))]
        layers, state = steps(log_prob, layers, state, batches)
        if (score := scores(layers, validation).mean()) > best[0]:
            best = score, check, layers
        elif check - best[1] >= PATIENCE:
            break
    return best[2], scores(best[2], test)


@cache
def tables(reported):
    large = [entry for entry in real.tables("real_tables.csv") if len(entry[1]) >= 1000]
    return [entry for k, entry in enumerate(large) if (k % 3 == 0) == reported]


def task(name, table, seed):
    """Standardised rows, with each value spread over its column's smallest step."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    gaps = np.array([np.diff(np.unique(column)).min() for column in table.T])
    return parts(table + gaps * (rng.random(table.shape) - 0.5), rng, seed)


def parts(table, rng, seed, scaled=slice(None)):
    """The seed, and rows to train, validate and test on, with the `scaled` columns standardised."""
    rows = rng.permutation(table)[: sum(ROWS.values())]
    first, second, _ = np.cumsum(list(ROWS.values())) * len(rows) // sum(ROWS.values())
    own = rows[:first, scaled]
    rows[:, scaled] = (rows[:, scaled] - own.mean(axis=0)) / own.std(axis=0)
    rows = np.pad(rows, [(0, 0), (0, FEATURES + 1 - rows.shape[1])]).astype(np.float32)
    return seed, *np.split(rows, [first, second])


def loss(reported=True, splits=4):
    heads = {"Head": (bernstein, bj.Head().size)} | PEERS
    print(f"Test loss in nats, of a standardised target; the mean of {splits} splits")
    print(f"{'':<42}{'rows':>7}", *(f"{name:>11}" for name in heads))
    plain, forgiving = [], []
    for name, table in tables(reported):
        tasks = [task(name, table, seed) for seed in range(splits)]
        found = [[(held_out(*head, t), t[1], t[3]) for t in tasks] for head in heads.values()]
        plain.append([-np.mean([logs.mean() for logs, _, _ in runs]) for runs in found])
        forgiving.append(
            [-np.mean([real.score(f, a[:, :1], b[:, :1]) for f, a, b in runs]) for runs in found]
        )
        print(f"{name[:41]:<42}{len(table):>7}", *(f"{x:>11.3f}" for x in plain[-1]), flush=True)
    for title, losses in (("", np.array(plain)), (", with 0.1% of a Cauchy", np.array(forgiving))):
        excess = losses[:, :1] - losses
        print(f"{'mean' + title:<49}", *(f"{x:>11.3f}" for x in losses.mean(axis=0)))
        print(f"{'  Head is above it by at most':<49}", *(f"{x:>11.3f}" for x in excess.max(0)))
        print(f"{'  tasks on which Head is below it':<49}", *(f"{x:>11}" for x in sum(excess < 0)))


def speed():
    heads = {"Head": (bernstein, bj.Head().size)} | PEERS
    for batch in (32, BATCH, 512):
        rows = jax.random.normal(jax.random.key(0), (STEPS_PER_CHECK, batch, FEATURES + 1))
        runs, first, times = {}, {}, {name: [] for name in heads}
        for name, (log_prob, size) in heads.items():
            layers = start(jax.random.key(0), size)
            runs[name] = partial(compiled_steps, log_prob, layers, OPTIMISER.init(layers), rows)
            first[name] = seconds(runs[name])
        for _, name in itertools.product(range(15), heads):
            times[name].append(seconds(runs[name]) / STEPS_PER_CHECK)
        print(f"A training step on {batch} rows")
        for name, own in times.items():
            ratio = np.median(own) / np.median(times["10 normals"])
            print(
                f"  {name:<12}{1e6 * np.median(own):6.0f} us, {ratio:.2f} times that of 10 normals;"
                f" compiling takes {first[name]:.1f} s"
            )


def seconds(run):
    begin = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - begin


PARTS = {"loss": loss, "speed": speed, "tuning": partial(loss, reported=False, splits=1)}

if __name__ == "__main__":
    for part in sys.argv[1:] or ("loss", "speed"):
        PARTS[part]()
