"""What is compiled, how much Python a batch runs, and work that is long or large."""

import signal
import subprocess
import sys
import time
import tracemalloc
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.random import default_rng
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bernjax as bj
from bernjax._core import compiling
from bernjax._core.parallel import _all_rows
from bernjax._data.batch import Inputs
from bernjax._density import estimators, smooth
from bernjax._density.batch import _fit_row
from bernjax._density.options import parse

from .support import ROOT, beta_sample, compilations, python, quiet


def test_one_program_serves_every_size_support_weighting_and_tolerance():
    rng = default_rng(0)
    bj.fit(rng.gamma(3, size=400), smooth=True).summary()
    cases = [
        (30, (0, None), {"tol": 1e-9}),
        (300, (0, 40), {"sample_weight": rng.integers(1, 4, 300), "max_steps": 7}),
        (2000, (None, 40), {"sample_weight": rng.uniform(1, 2, 2000), "sampling": "weighted"}),
        (900, None, {"clusters": np.arange(900) // 3}),
        (700, None, {"sampling": "chain"}),
        (500, None, {"warp": bj.Warp.lognormal(1, 0.6)}),
        (80_000, None, {}),
    ]
    with compilations() as seen:
        for n, support, options in cases:
            fit = bj.fit(rng.gamma(3, size=n), support, smooth=True, **options)
            assert fit.converged and "median" in fit.summary()
    assert not seen


def test_an_exact_fit_at_one_degree_and_its_quantiles_compile_nothing():
    bj.fit([0.1, 0.5], (0, 1), degree=1).dist.icdf(0.5)
    with compilations() as seen:
        for n, degree in (37, 5), (3000, 90):
            fit = bj.fit(beta_sample(n), degree=degree)
            assert fit.converged and fit.dist.cdf(fit.dist.icdf(0.3)) == pytest.approx(0.3)
    assert not seen


def test_regressions_of_any_degree_share_their_solver():
    x = default_rng(0).normal(size=(300, 2))
    y = x[:, 0] + default_rng(1).normal(size=300)
    bj.fit_regression(y, x, degree=3)
    with compilations() as seen:
        bj.fit_regression(y, x, degree=40)
    assert not [own for own in seen if "derivatives" in own["fun_name"]]


def test_the_errors_are_worked_out_once(monkeypatch):
    calls, posterior = [], estimators.smooth_errors.posterior
    monkeypatch.setattr(
        estimators.smooth_errors, "posterior", lambda *a: calls.append(a) or posterior(*a)
    )
    fit = bj.fit(beta_sample(100), (0, 1), smooth=True)
    fit.summary(), fit.estimate(lambda d: d.mean())
    fit.information()[:] = 0  # which must not reach what was kept
    assert len(calls) == 1 and fit.information().any()


def ragged_rows():
    rng = default_rng(0)
    rows = [rng.beta(*rng.uniform(1, 8, 2), rng.integers(5, 128)) for _ in range(80)]
    rows[1], rows[2], rows[3], rows[4] = np.array([0.5, np.nan]), [], ["a"], rows[4].round(1)
    rows[5], rows[6] = beta_sample(3000), rng.normal([0.3, 0.7], 0.02, (60, 2)).ravel()
    return rows


@pytest.mark.parametrize(
    ("support", "options", "per_row"),
    [
        ((0, 1), {}, None),
        (None, {"smooth": True}, None),
        pytest.param(
            (0, None),
            {"smooth": True, "sampling": "weighted"},
            "sample_weight",
            marks=pytest.mark.slow,
        ),
        pytest.param(
            None, {"degree": range(20), "warp": "lognormal"}, "clusters", marks=pytest.mark.slow
        ),
    ],
)
def test_the_rows_of_a_table_are_the_single_fits(support, options, per_row):
    rows = ragged_rows()
    columns = {per_row: [1 + np.arange(len(x)) // 2 for x in rows]} if per_row else {}
    with pytest.warns(bj.FitWarning, match=r"INVALID_INPUT, rows 1, 2, 3\. In row 1: 1 of 2.*NaN"):
        fits = bj.fit_batch(rows, support, **options, **columns)
    for k in (0, *range(4, 80)):
        with quiet():
            single = bj.fit(rows[k], support, **options, **{a: b[k] for a, b in columns.items()})
        assert (fits[k].degree, fits[k].status) == (single.degree, single.status)
        assert_allclose(fits[k].dist.weights, single.dist.weights, atol=1e-6)
        assert k > 6 or fits[k].summary().split("gap")[0] == single.summary().split("gap")[0]


def test_a_table_takes_an_end_and_a_warp_for_each_row():
    highs, warps = np.linspace(1, 2, 70), bj.Warp.normal(np.linspace(0, 1, 70), 1.0)
    rows = (beta_sample((70, 40)) * highs[:, None]).astype(np.float32)
    rows[9, 0] = np.nextafter(np.float32(highs[9]), np.float32(3))  # outside, but by its rounding
    fits = bj.fit_batch([list(row) for row in rows], (0, highs), degree=2, warp=warps)
    for k in 0, 9, 69:
        single = bj.fit(rows[k], (0, highs[k]), degree=2, warp=bj.Warp.normal(warps.loc[k], 1.0))
        assert_allclose(fits.log_likelihood[k], single.log_likelihood, atol=1e-6)


def test_a_table_refuses_durations_as_ends():
    with pytest.warns(bj.FitWarning, match="70 of 70 rows(.|\n)*not dates or durations"):
        bj.fit_batch(beta_sample((70, 9)), (0, [np.timedelta64(1, "D")] * 70), degree=2)


def test_a_table_reads_no_sample_in_python_and_keeps_its_programs(monkeypatch):
    rows = beta_sample((70, 60))
    first = bj.fit_batch(rows, smooth=True).log_likelihood
    monkeypatch.setattr(estimators.Estimator, "read", None)
    monkeypatch.setattr(smooth, "log_likelihood", None)
    with compilations() as seen:
        assert_array_equal(
            bj.fit_batch(np.tile(rows, (2, 1)), smooth=True).log_likelihood[70:], first
        )
    assert not seen


def test_a_batchs_estimate_sees_what_its_function_reads_now():
    fits, factor = bj.fit_batch(beta_sample((16, 30)), (0, 1), degree=1), [1.0]

    def scaled(d):
        return factor[0] * d.mean()

    before, factor[0] = fits.estimate(scaled), 2.0
    assert_allclose(fits.estimate(scaled).se, 2 * before.se)


def test_very_many_groups_are_refused_with_the_cause():
    groups = dict(enumerate(beta_sample((50_000, 1))))
    with pytest.warns(bj.FitWarning, match="50000 of 50000 groups(.|\n)*All 1 values are"):
        summary = bj.fit_batch(groups).summary()
    assert len(summary) < 10_000 and "49,900 more groups" in summary and "fits[100:]" in summary


def test_a_bootstrap_at_a_high_level_is_bounded_or_refused():
    fit = bj.fit(beta_sample(2000), (0, 1), degree=1)
    with pytest.raises(ValueError, match="1,000,000 refits"):
        fit.estimate(lambda d: d.mean(), 0.99999, method="bootstrap")
    peaks = []
    for level in 0.96, 0.99:  # 250 refits, and 1,000
        fit.estimate(lambda d: d.mean(), method="bootstrap")
        tracemalloc.start()
        fit.estimate(lambda d: d.mean(), level, method="bootstrap")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 2 * peaks[0]


def interrupted(arguments, ready):
    """The exit status and the errors of a process that gets Ctrl-C once `ready` returns."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell may ignore it
    with subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=ROOT,
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    ) as process:
        signal.signal(signal.SIGINT, before)
        try:
            ready(process.stderr)
            process.send_signal(signal.SIGINT)
            return process.communicate(timeout=60)[1], process.returncode
        finally:
            process.kill()


def test_ctrl_c_while_the_command_loads_jax(tmp_path):
    (saved := tmp_path / "fit.json").write_text("old")
    errors, status = interrupted(
        ["-X", "importtime", "-m", "bernjax", "fit", "-", "--save", saved],
        lambda lines: next(line for line in lines if "jax._src" in line),
    )
    assert status == 130 and errors.endswith("Interrupted.\n") and "Traceback" not in errors
    assert saved.read_text() == "old"


@pytest.mark.slow
def test_ctrl_c_stops_a_batch_that_would_take_a_quarter_of_an_hour():
    script = """
import sys, numpy as np, bernjax as bj
rows, fit_batch = np.random.default_rng(0).beta(2, 5, (16, 5000)), bj.fit_batch
print(file=sys.stderr, flush=True)
fit_batch(rows, (0, 1), solver="em", degree=range(2, 501))
"""
    errors, status = interrupted(["-c", script], lambda lines: (next(lines), time.sleep(10)))
    assert status == -signal.SIGINT and errors.endswith("KeyboardInterrupt\n")


def test_the_package_loads_jax_only_when_a_name_is_used():
    script = """
import sys, bernjax
print("jax" in sys.modules, hasattr(bernjax, "nothing"), "fit" in dir(bernjax))
from bernjax import *
print(Fit.__module__, datasets.__name__)
"""
    assert python("-c", script).split() == ["False", "False", "True", "bernjax", "bernjax.datasets"]


OUTSIDE = np.r_[beta_sample(30), 1.5]


@pytest.mark.parametrize(
    "result",
    [
        lambda x: bj.fit(x, (0, 1), degree=2).dist.mean(),
        lambda x: bj.fit(x, (0, 1), degree=2).log_likelihood,
        pytest.param(lambda x: bj.fit(x, (0, 1), smooth=True).dist.mean(), marks=pytest.mark.slow),
        pytest.param(
            lambda x: bj.fit_regression(x, np.sin(OUTSIDE)[:, None], (0, 1), degree=0).coefficients[
                0
            ],
            marks=pytest.mark.slow,
        ),
        lambda x: bj.fit_model(lambda p, x: jnp.log(1 - x) - (x - p) ** 2, 0.0, x).params,
    ],
)
def test_a_failed_fit_has_a_nan_gradient_and_its_neighbour_does_not(result):
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(result)))(np.stack([OUTSIDE, OUTSIDE / 2]))
    assert np.isnan(values[0]) and np.isnan(slopes[0]).all()
    assert np.isfinite(values[1]) and np.isfinite(slopes[1]).all() and slopes[1].any()


@pytest.mark.parametrize("has_cpu", [True, False])
def test_a_device_without_float64_is_never_asked_for_it(monkeypatch, has_cpu):
    devices = jax.local_devices

    def local_devices(backend=None):
        if not has_cpu:
            raise RuntimeError("Unknown backend cpu")
        return devices(backend="cpu")

    monkeypatch.setattr(jax, "default_backend", lambda: "tpu")
    monkeypatch.setattr(jax, "local_devices", local_devices)
    with compiling.float64():
        assert jax.enable_x64.value == has_cpu == (jax.default_device.value is not None)
    mean = bj.fit(beta_sample(200), (0, 1), smooth=True).estimate(lambda d: d.mean())
    assert mean.se == pytest.approx(stats.sem(beta_sample(200)), rel=0.1)


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.slow
def test_a_tables_programs_lower_for_accelerators(platform):
    rows = Inputs(beta_sample((8, 128)), (None, None), np.ones((8, 128)))
    device = (SimpleNamespace(platform=platform),)
    for options in parse()[0], parse(smooth=True, has_open_end=lambda: True)[0]:
        stage = (estimator := estimators.Estimator.of(options)), estimator.stages()[0]
        run = jax.jit(
            lambda rows, s=stage: _all_rows(_fit_row, s, device, (rows,), None)[0].weights
        )
        text = jax.export.export(run, platforms=[platform])(rows).mlir_module()
        assert "callback" not in text and "lapack" not in text


@pytest.mark.parametrize(
    "work",
    [
        lambda x: bj.fit(x, (0, 1)).estimate(lambda d: d.icdf(0.5)),
        lambda x: bj.fit(x, (0, 1), degree=range(9), solver="bfgs").dist.mean(),
        lambda x: bj.fit(x, smooth=True).estimate(lambda d: d.mean()),
        jax.grad(lambda x: bj.fit(x, smooth=True).dist.log_prob(0.3)),
        lambda x: bj.fit_model(lambda p, x: -((x - p) ** 2), 0.0, x).standard_errors(),
        lambda x: bj.fit_regression(x, jnp.sin(x)[:, None], degree=3).standard_errors(),
        lambda x: bj.Head((0, None))(x[:24]).sample(jax.random.key(0), 3),
    ],
)
@pytest.mark.slow
def test_traced_fits_lower_for_accelerators(work):
    exported = jax.export.export(jax.jit(work), platforms=["cuda", "tpu"])(beta_sample(100))
    assert "callback" not in exported.mlir_module() and "f64" not in exported.mlir_module()
