import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions, infer
from numpyro.infer.autoguide import AutoMultivariateNormal
from scipy import stats

import bernjax as bj
from bernjax.numpyro import Bernstein, Transform, smooth_series

WEIGHTS = np.array([0.5, 0.1, 0.1, 0.3])
LOW, HIGH = 2.0, 7.0
TRUTH = bj.Bernstein(WEIGHTS, (LOW, HIGH)).to_scipy()
KEY = jax.random.key(0)


@pytest.fixture(scope="module")
def data():
    return TRUTH.ppf(np.arange(0.5, 1000) / 1000)


def model(y=None):
    weights = numpyro.sample("weights", distributions.Dirichlet(jnp.ones(4)))
    with numpyro.plate("data", 1000):
        numpyro.sample("y", Bernstein(weights, LOW, HIGH), obs=y)


def nuts(model, *arguments, draws):
    mcmc = infer.MCMC(infer.NUTS(model), num_warmup=150, num_samples=draws, progress_bar=False)
    mcmc.run(KEY, *arguments)
    assert not mcmc.get_extra_fields()["diverging"].any()
    return mcmc.get_samples()


def test_it_agrees_with_a_mixture_of_betas():
    index = np.arange(4.0)
    betas = distributions.Beta(index + 1, 4 - index)
    mixture = distributions.MixtureSameFamily(distributions.Categorical(WEIGHTS), betas)
    x = jnp.linspace(0.01, 0.99, 9)

    @jax.jit
    def described(d):
        return jnp.r_[d.log_prob(x), d.cdf(x), d.mean, d.variance]

    np.testing.assert_allclose(described(Bernstein(WEIGHTS)), described(mixture), atol=1e-5)


def test_quantiles_and_entropy_are_in_the_supports_units():
    d = Bernstein(WEIGHTS.tolist(), 2, 7)
    np.testing.assert_allclose(d.icdf(np.array([0, 0.3, 1])), TRUTH.ppf([0, 0.3, 1]), rtol=1e-6)
    assert d.entropy() == pytest.approx(TRUTH.entropy())


@pytest.mark.slow
def test_nuts_recovers_the_weights(data):
    draws = nuts(model, data, draws=300)["weights"]
    np.testing.assert_allclose(draws.mean(axis=0), WEIGHTS, atol=0.02)
    assert np.all(draws.std(axis=0) < 0.07)


@pytest.mark.slow
def test_svi_recovers_the_weights(data):
    guide = AutoMultivariateNormal(model)
    svi = infer.SVI(
        model, guide, numpyro.optim.Adam(lambda step: 0.05 * 0.996**step), infer.Trace_ELBO()
    )
    parameters = svi.run(KEY, 1000, data, progress_bar=False).params
    np.testing.assert_allclose(guide.median(parameters)["weights"], WEIGHTS, atol=0.03)


def test_as_a_prior_it_gives_the_exact_posterior():
    def with_prior():
        theta = numpyro.sample("theta", Bernstein(WEIGHTS, LOW, HIGH))
        numpyro.sample("y", distributions.Normal(theta, 1.0), obs=2.5)

    draws, likelihood = nuts(with_prior, draws=2000)["theta"], stats.norm(2.5).pdf
    exact = TRUTH.expect(lambda x: x * likelihood(x)) / TRUTH.expect(likelihood)
    assert LOW <= draws.min() < draws.max() <= HIGH
    assert draws.mean() == pytest.approx(exact, abs=0.06)


def test_predictive_draws_follow_the_weights():
    draws = infer.Predictive(model, {"weights": np.tile(WEIGHTS, (3, 1))})(KEY)["y"]
    assert draws.shape == (3, 1000)
    assert stats.kstest(np.ravel(draws), TRUTH.cdf).pvalue > 0.01


def test_nested_plates_with_a_support_for_each_group():
    def grouped():
        with numpyro.plate("groups", 2), numpyro.plate("rows", 500):
            numpyro.sample("y", Bernstein(np.array([[1, 0], [0, 1]]), 0, np.array([3, 30])))

    @jax.jit
    def traced(key):
        site = numpyro.handlers.trace(numpyro.handlers.seed(grouped, key)).get_trace()["y"]
        return site["value"], site["fn"].log_prob(site["value"]), site["fn"].support(site["value"])

    draws, log_prob, inside = map(np.asarray, traced(KEY))
    assert draws.shape == log_prob.shape == (500, 2)
    assert inside.all()
    np.testing.assert_allclose(draws.mean(axis=0), [1, 20], rtol=0.1)


def test_shapes():
    d = Bernstein(np.full((3, 1, 2), 0.5), high=np.ones(4))
    assert (d.batch_shape, d.event_shape) == ((3, 4), ())
    assert Bernstein.infer_shapes(weights=(3, 1, 2), high=(4,)) == ((3, 4), ())
    wide = d.expand((2, 3, 4)).to_event(1)
    draws = jax.eval_shape(lambda d: d.sample(KEY, (5,)), wide)
    assert draws.shape == (5, 2, 3, 4)
    assert jax.eval_shape(wide.log_prob, draws).shape == (5, 2, 3)


def test_draws_are_reparameterised():
    def mean(s, low, high):
        return Bernstein(jnp.array([1 - s, s]), low, high).rsample(KEY, (4000,)).mean()

    gradients = jax.jit(jax.grad(mean, (0, 1, 2)))(0.75, 0.0, 1.0)
    np.testing.assert_allclose(gradients, [1 / 3, 5 / 12, 7 / 12], atol=0.02)


def test_validation():
    with pytest.raises(ValueError, match="invalid weights"):
        Bernstein([0.5, 0.6], validate_args=True)
    with pytest.raises(ValueError, match=r"support \(1, 0\)"):
        Bernstein([0.5, 0.5], 1, 0, validate_args=True)
    with pytest.raises(ValueError, match="single number"):
        Bernstein(1.0)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert Bernstein([0.5, 0.5], validate_args=True).log_prob(2.0) == -np.inf
    assert Bernstein([0.5, 0.6], validate_args=False).batch_shape == ()


def test_without_numpyro_it_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.distributions", None)
    monkeypatch.delitem(sys.modules, "bernjax.numpyro")
    with pytest.raises(ImportError, match="pip install numpyro"):
        importlib.import_module("bernjax.numpyro")


def warped(logits=(0.5, -1.0, 0.0, 1.0), family=bj.Warp.logistic):
    return bj.Bernstein.from_logits(jnp.asarray(logits), warp=family(0.5, 0.4))


def test_it_has_the_methods_that_losses_need():
    dist, x = Bernstein(WEIGHTS, LOW, HIGH), np.array([2.1, 4.0, 6.9])
    z = stats.norm.ppf(TRUTH.cdf(x))
    expected = {
        "log_cdf": np.log(TRUTH.cdf(x)),
        "log_survival": np.log(TRUTH.sf(x)),
        "hazard": TRUTH.pdf(x) / TRUTH.sf(x),
        "to_normal": z,
        "crps": bj.Bernstein(WEIGHTS, (LOW, HIGH)).crps(x),
    }
    for name, value in expected.items():
        np.testing.assert_allclose(getattr(dist, name)(x), value, rtol=1e-5, err_msg=name)
    np.testing.assert_allclose(dist.from_normal(z), x, rtol=1e-5)
    np.testing.assert_allclose(dist.log_mass(x, 7), expected["log_survival"], rtol=1e-5)


def test_a_heads_batch_is_a_likelihood():
    head, y = bj.Head((0, None), size=8), np.array([0.1, 1.0, 40.0])
    outputs = np.random.default_rng(0).normal(size=(3, head.size))

    def times(outputs):
        with numpyro.plate("rows", 3):
            numpyro.sample("y", Bernstein(head(outputs)), obs=y)

    total = jax.jit(lambda outputs: infer.util.log_density(times, (outputs,), {}, {})[0])
    np.testing.assert_allclose(total(outputs), head(outputs).log_prob(y).sum(), rtol=1e-4)
    assert Bernstein(head(outputs)).support(np.array([-1, 0.5, 9])).tolist() == [False, True, True]
    with pytest.raises(TypeError, match="brings its own ends"):
        Bernstein(head(outputs), low=1.0)


def test_a_transformed_normal_has_the_distribution():
    dist, y = warped(family=bj.Warp.loglogistic), np.array([1e-4, 0.5, 2.0, 1e4])
    flow = distributions.TransformedDistribution(distributions.Normal(), Transform(dist))
    log_prob = jax.jit(lambda flow: flow.log_prob(y))(flow)
    np.testing.assert_allclose(log_prob, dist.log_prob(y), rtol=1e-4)
    assert stats.kstest(flow.sample(KEY, (2000,)), dist.to_scipy().cdf).pvalue > 0.01
    assert flow.support(np.array([-1.0, 1.0])).tolist() == [False, True]
    with pytest.raises(TypeError, match="not Normal"):
        Transform(distributions.Normal())


@pytest.mark.slow
def test_transforms_compose_into_a_flow():
    layers = [Transform(warped()), Transform(warped([[1.0, 0, 0], [0, 0, 2]], bj.Warp.normal))]
    flow, x = distributions.transforms.ComposeTransform(layers), jnp.array([-2.0, 1.5])

    @jax.jit
    def results(flow):
        y, slope = jax.jvp(flow, (x,), (jnp.ones(2),))
        return flow.inv(y), flow.log_abs_det_jacobian(x, y), jnp.log(slope)

    back, log_slope, expected = results(flow)
    np.testing.assert_allclose(back, x, rtol=1e-4)
    np.testing.assert_allclose(log_slope, expected, atol=1e-3)
    assert flow.forward_shape((5, 1)) == (5, 2)


def test_a_transform_is_a_guide_that_finds_a_skewed_posterior():
    head, truth = bj.Head((0, None), size=8), stats.gamma(2, scale=1 / 3)

    def counts():
        rate = numpyro.sample("rate", distributions.Exponential(1.0))
        numpyro.sample("counts", distributions.Poisson(rate), obs=jnp.array([0, 1]))

    def guide():
        flow = Transform(head(numpyro.param("outputs", jnp.zeros(head.size))))
        numpyro.sample("rate", distributions.TransformedDistribution(distributions.Normal(), flow))

    svi = infer.SVI(counts, guide, numpyro.optim.Adam(0.02), infer.Trace_ELBO(128))
    outputs = svi.run(KEY, 400, progress_bar=False).params["outputs"]
    q = np.array([0.05, 0.5, 0.95])
    np.testing.assert_allclose(truth.cdf(head(outputs).icdf(q)), q, atol=0.03)


def test_a_smooth_series_has_the_prior_of_a_smooth_entry():
    def model():
        with numpyro.plate("members", 4000):
            return smooth_series("c", (2, 5))

    sites = numpyro.handlers.trace(numpyro.handlers.seed(model, 0)).get_trace()
    c, level, growth = (
        np.asarray(sites[f"c{part}"]["value"]) for part in ("", "_level", "_growth")
    )
    logs = level[:, None] + growth[:, None] * ((np.arange(1, 6) / 3) ** 0.3 - 1) / 0.3
    assert c.shape == (4000, 2, 5)
    np.testing.assert_allclose((c * np.exp(logs / 2)[:, None]).std(axis=0), 1, atol=0.05)
    np.testing.assert_allclose([level.std(), growth.std()], [1.5, 0.7], rtol=0.05)
    for shape in 0, (), (3, 2.5):
        with pytest.raises((TypeError, ValueError), match="Each length in shape"):
            smooth_series("c", shape)
