import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats

import pajax
from experiments import evidences
from tests.reference import assert_agrees

KEY, DATA = jax.random.key(0), np.array([0.3, 1.1, 0.8])


def nested(data):
    """A support that depends on another site, a simplex, a plate and a factor."""
    top = numpyro.sample("top", dist.Exponential(1.0))
    mean = numpyro.sample("mean", dist.Uniform(0, top))
    shares = numpyro.sample("shares", dist.Dirichlet(jnp.ones(3)))
    numpyro.deterministic("twice", 2 * mean)
    numpyro.factor("first", 2 * jnp.log(shares[0]))
    with numpyro.plate("data", len(data)):
        numpyro.sample("y", dist.Normal(mean, 0.5), obs=data)


def test_the_prior_is_parted_from_the_likelihood():
    target, state = pajax.numpyro.target(nested, DATA), {"top": 2.0, "mean": 0.5, "shares": jnp.array([0.2, 0.3, 0.5])}
    likelihood = scipy.stats.norm(0.5, 0.5).logpdf(DATA).sum() + 2 * np.log(0.2)
    assert target.log_density(state, 0.0) == pytest.approx(-2 - np.log(2) + np.log(2), rel=1e-5)
    assert target.log_density(state, 0.5) - target.log_density(state, 0.0) == pytest.approx(likelihood / 2, rel=1e-5)
    assert sorted(target.sample(KEY)) == sorted(state) and target.observables["twice"](state) == 1


@pytest.mark.slow
def test_the_evidence_and_the_draws_in_arviz():
    def weight(mean, power=0):  # the prior of the mean is the exponential integral
        return mean**power * scipy.special.exp1(mean) * scipy.stats.norm(mean, 0.5).pdf(DATA).prod()

    evidence, moment = (scipy.integrate.quad(weight, 0, 9, (power,))[0] for power in (0, 1))
    target, betas = pajax.numpyro.target(nested, DATA), np.linspace(0, 1, 4) ** 2
    # With one move a step, relatives stay alike, and shuffled draws would seem several times too precise.
    runs = pajax.ensemble(
        KEY, pajax.tune(KEY, target, betas, population=500), betas, runs=64, population=500, sweeps=1, keep="all"
    )
    found = pajax.estimate(runs)
    assert_agrees(found.log_z[-1], np.log(evidence / 6), 64)
    assert_agrees(found.observables["mean"][-1], moment / evidence, 64)
    assert_agrees(found.observables["shares"][-1], [0.6, 0.2, 0.2], 64)

    with warnings.catch_warnings(action="ignore"):
        import arviz
    data = pajax.to_arviz(KEY, runs)
    assert data.posterior["shares"].shape == (4, 8000, 3) and (data.posterior["mean"] < data.posterior["top"]).all()
    assert data.attrs["log_z"] == found.log_z.value[-1]
    # Our error from 64 runs is itself uncertain by 9%.
    assert 0.7 < float(arviz.mcse(data.posterior)["top"]) / found.observables["top"].error[-1] < 1.4


@pytest.mark.slow
def test_eight_schools_with_a_funnel():
    result = pajax.simulate(KEY, evidences.eight_schools(True), errors={"log_z": 0.05, "tau": 0.1}, progress=False)
    assert result.reached and sorted(pajax.draw(KEY, result.runs, 5)) == ["mu", "tau", "theta"]
    assert_agrees(result.estimates.log_z[0], evidences.SCHOOLS_LOG_Z, 64)
    assert_agrees(result.estimates.observables["tau"][0], evidences.SCHOOLS_TAU, 64)


def subsampled():
    with numpyro.plate("rows", 100, subsample_size=10):
        numpyro.sample("x", dist.Normal())


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: numpyro.sample("flat", dist.ImproperUniform(dist.constraints.real, (), ())), "'flat' has an improper"),
        (lambda: numpyro.sample("masked", dist.Normal().mask(False)), "'masked' has an improper"),
        (lambda: numpyro.sample("coin", dist.Bernoulli(0.5)), "'coin' is a discrete latent"),
        (subsampled, "'rows' subsamples"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=1.0), "no latent site"),
    ],
)
def test_refusals_name_the_site(model, message):
    with pytest.raises(ValueError, match=message):
        pajax.numpyro.target(model)
