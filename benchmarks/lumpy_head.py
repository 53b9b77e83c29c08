"""`Head` on real counts, and on amounts with zeros: python -m benchmarks.lumpy_head [part ...].

The parts are counts and zeros, and `tuning` with either. A task predicts a column of
`lumpy_columns.csv` from five others of its table, by the network of `benchmarks.head`. Of the
tables with 1,000 rows or more, every third is reported, and the heads were tuned on the others.
Counts are not scaled for `Head`. Its peers start at the training mean. The loss has 0.1% of a broad
distribution mixed in, as in `benchmarks.lumpy`, so that one far row cannot decide a task.
"""

import sys
import zlib
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import log_sigmoid
from jax.scipy.special import gammaln
from jax.scipy.stats import gamma, norm

import bernjax as bj

from . import head, lumpy, real

HEADS = {"counts": bj.Head((0, None), discrete=True), "zeros": bj.Head((0, None), point_masses=[0])}


def negative_binomial(outputs, y):
    log_mean, size = outputs[:, 0], jnp.exp(outputs[:, 1].clip(-8, 8))
    logit = log_mean - jnp.log(size)
    choices = gammaln(y + size) - gammaln(size) - gammaln(y + 1)
    return choices + size * log_sigmoid(-logit) + y * log_sigmoid(logit)


def zero_inflated(outputs, y):
    rest = log_sigmoid(2 - outputs[:, 2]) + negative_binomial(outputs, y)
    return jnp.where(y == 0, jnp.logaddexp(log_sigmoid(outputs[:, 2] - 2), rest), rest)


def hurdle(log_density):
    def log_prob(outputs, y):
        rest = log_sigmoid(-outputs[:, -1]) + log_density(outputs[:, :-1], jnp.where(y > 0, y, 1))
        return jnp.where(y > 0, rest, log_sigmoid(outputs[:, -1]))

    return log_prob


def gamma_density(outputs, y):
    shape = jnp.exp(outputs[:, 1].clip(-8, 8))
    return gamma.logpdf(y, shape, scale=jnp.exp(outputs[:, 0]) / shape)


def lognormal(outputs, y):
    return norm.logpdf(jnp.log(y), outputs[:, 0], jnp.exp(outputs[:, 1]) + 1e-4) - jnp.log(y)


def lognormals(outputs, y):
    return head.mixture(outputs, jnp.log(y)) - jnp.log(y)


PEERS = {
    "counts": {"neg. binomial": (negative_binomial, 2), "zero-inflated": (zero_inflated, 3)},
    "zeros": {
        "gamma": (hurdle(gamma_density), 3),
        "lognormal": (hurdle(lognormal), 3),
        "5 lognormals": (hurdle(lognormals), 16),
    },
}


@cache
def tables(kind, reported):
    """The target, and the five whole columns nearest to it in rank that do not give it away."""
    found = {}
    for name, frame, column in real.lumpy(kind):
        frame = frame.drop(columns="rownames", errors="ignore").dropna(axis=1)
        links = frame.loc[:, frame.nunique() > 1].corr("spearman")[column].abs()
        others = links[links < 0.8].nlargest(head.FEATURES).index
        if len(frame) >= 1000 and len(others) >= 2:
            found.setdefault(name.rpartition("/")[0], (name, frame[[column, *others]]))
    entries = enumerate(found.values())
    return [(name, own.to_numpy(float)) for k, (name, own) in entries if (k % 3 == 0) == reported]


def task(kind, name, table, seed):
    rng, table = np.random.default_rng([zlib.crc32(name.encode()), seed]), table.copy()
    if kind == "zeros":
        y = real.spread_amounts(table[:, 0], rng)
        table[:, 0] = y / np.median(y[y > 0])
    return head.parts(table, rng, seed, scaled=slice(1, None))


def loss(kind, logs, task):
    return -lumpy.score(
        kind, np.exp(logs.astype(float)), task[1][:, 0], task[3][:, 0].astype(float)
    )


def peer_loss(kind, log_prob, size, task):
    start = np.log(task[1][:, 0].mean()) * (np.arange(size) == 0) * (kind == "counts")

    def from_mean(layers):
        return [*layers[:-1], (layers[-1][0], layers[-1][1] + start)]

    return loss(kind, head.trained(log_prob, size, task, change=from_mean)[1], task)


def compare(kind, reported=True, splits=3):
    own = HEADS[kind]
    means = jax.jit(lambda layers, row: own(head.network(layers, row[None])[0]).mean())

    def log_prob(outputs, y):
        return own(outputs).log_prob(y)

    def result(task):
        layers, logs = head.trained(log_prob, own.size, task)
        predicted = np.array([means(layers, row) for row in task[3]])
        losses = [peer_loss(kind, *peer, task) for peer in PEERS[kind].values()]
        return loss(kind, logs, task), *losses, predicted.mean(), task[3][:, 0].mean()

    print(f"{kind}: test loss in nats, the mean of {splits} splits; and predicted over true mean")
    print(f"{'':<48}", *(f"{name:>14}" for name in ("Head", *PEERS[kind], "lead", "means")))
    leads, ratios = [], []
    for name, table in tables(kind, reported):
        results = [result(task(kind, name, table, seed)) for seed in range(splits)]
        *losses, predicted, true = np.mean(results, axis=0)
        leads.append(min(losses[1:]) - losses[0])
        ratios.append(predicted / true)
        print(f"{name[:47]:<48}", *(f"{x:>14.3f}" for x in (*losses, leads[-1], ratios[-1])))
    print(
        f"Lead over the best peer on {len(leads)} tasks: mean {np.mean(leads):.4f}, clipped "
        f"at 0.25 {np.clip(leads, -0.25, 0.25).mean():.4f}, median {np.median(leads):.4f}. "
        f"Means are {min(ratios):.3f} to {max(ratios):.3f} of the targets'."
    )


if __name__ == "__main__":
    is_tuning = "tuning" in sys.argv
    for kind in [kind for kind in HEADS if kind in sys.argv] or HEADS:
        compare(kind, reported=not is_tuning, splits=1 if is_tuning else 3)
