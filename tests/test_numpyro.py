import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import scipy.integrate
import scipy.stats
from jax.flatten_util import ravel_pytree
from numpyro.contrib.control_flow import cond, scan

import pajax
from experiments import evidences
from pajax._arrays import enable_x64
from tests.reference import assert_agrees, compiled_programs, known, same_model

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
        (numpyro.handlers.seed(lambda: numpyro.sample("x", dist.Normal()), 0), "seed of its own"),
        (lambda: numpyro.handlers.seed(numpyro.sample, 0)("x", dist.Normal()), "'x' has a seed of its own"),
        (lambda: scan(lambda x, _: (numpyro.sample("x", dist.Normal(x)), None), 0.0, None, 3, True), "'x'.*reverse"),
    ],
)
def test_refusals_name_the_site(model, message):
    with pytest.raises(ValueError, match=message):
        pajax.numpyro.target(model)


def steps(data):
    """Inside a scan a support depends on the step before, and inside a cond a site is positive."""

    def step(before, datum):
        now = numpyro.sample("place", dist.Uniform(before - 1, before + 1))
        numpyro.sample("seen", dist.Normal(now, 0.5), obs=datum)
        return now, None

    last = scan(step, 0.0, data)[0]
    scale = cond(last > 0, *(lambda _, r=r: numpyro.sample("scale", dist.Exponential(r)) for r in (1.0, 3.0)), None)
    with numpyro.handlers.scope(prefix="part"):
        numpyro.deterministic("both", {"sum": last + scale, "list": [scale]})
        numpyro.sample("count", dist.Normal(scale, 1), obs=jnp.array([2.0, jnp.nan]), obs_mask=jnp.array([True, False]))


def evidence_of_steps(data):
    """By the trapezoid rule, one step after another."""
    places = np.linspace(-3, 3, 2401)
    near = np.clip((1 - abs(places[:, None] - places[None])) * 400 + 0.5, 0, 1) / 2
    weights = near[1200] * scipy.stats.norm(places, 0.5).pdf(data[0]) / 400
    for datum in data[1:]:
        weights = weights @ near * scipy.stats.norm(places, 0.5).pdf(datum) / 400
    by_rate = [
        scipy.integrate.quad(lambda x, r=r: r * np.exp(-r * x) * scipy.stats.norm.pdf(2 - x), 0, 30)[0] for r in (1, 3)
    ]
    return weights @ np.interp(places, [-1e-9, 1e-9], by_rate[::-1])


def test_the_chart_reaches_into_scan_and_cond():
    target = pajax.numpyro.target(steps, DATA)

    @jax.jit
    def there_and_back(key):
        position, unravel = target.chart.position(state := target.sample(key))
        jacobian = jax.jacfwd(lambda at: ravel_pytree(target.chart.from_free(unravel(at))[0])[0])(position)
        return state, *target.chart.from_free(unravel(position)), jnp.linalg.slogdet(jacobian)[1]

    state, again, volume, expected = there_and_back(KEY)
    np.testing.assert_allclose(ravel_pytree(again)[0], ravel_pytree(state)[0], atol=1e-5)
    assert abs(volume - expected) < 1e-4
    assert {"place", "scale", "part/both.sum", "part/both.list.0", "part/count"} < set(target.observables)


@pytest.mark.slow
def test_a_state_space_model_with_scopes_and_missing_data(tmp_path):
    target = pajax.numpyro.target(steps, DATA)
    result = pajax.simulate(KEY, target, errors={"log_z": 0.01}, progress=False)
    assert result.reached
    assert_agrees(result.estimates.log_z[0], np.log(evidence_of_steps(DATA)), len(result.runs))

    with warnings.catch_warnings(action="ignore"):
        import arviz
    pajax.save(tmp_path / "runs.npz", result.runs)
    for data in (
        pajax.to_arviz(KEY, result, 2000),
        pajax.to_arviz(KEY, pajax.load(tmp_path / "runs.npz"), 2000, model=target),
    ):
        expected = scipy.stats.norm(data.posterior["place"], 0.5).logpdf(DATA)
        np.testing.assert_allclose(data.log_likelihood["seen"], expected, atol=1e-4)
        np.testing.assert_allclose(data.posterior["part.both.list.0"], data.posterior["scale"])
    assert pickle.loads(pickle.dumps(result.runs)).shape == result.runs.shape
    data.to_netcdf(tmp_path / "draws.nc")
    with warnings.catch_warnings(action="ignore"):
        assert arviz.loo(data, var_name="seen", pointwise=True).loo_i.shape == (3,)


def test_a_datum_outside_the_support_forbids_the_state_whatever_numpyro_checks():
    def model():
        numpyro.sample("y", dist.Uniform(0, numpyro.sample("top", dist.Exponential(1.0))), obs=2.0)

    with numpyro.validation_enabled(False):
        energy = pajax.numpyro.target(model).observables["energy"]
    assert energy({"top": 1.0}) == np.inf and energy({"top": 4.0}) == pytest.approx(np.log(4))


def test_a_param_site_is_remarked_on():
    with pytest.warns(UserWarning, match="param site 'width'"):
        pajax.numpyro.target(lambda: numpyro.sample("x", dist.Normal(0, numpyro.param("width", 2.0))))


@pytest.mark.slow
def test_a_posterior_that_rounds_to_its_edge_is_annealed_in_64_bits(tmp_path):
    def model():
        numpyro.sample("wins", dist.Binomial(10**5, numpyro.sample("p", dist.Beta(0.5, 0.5))), obs=10**5)

    target, exact = pajax.numpyro.target(model), scipy.special.betaln(10**5 + 0.5, 0.5) - np.log(np.pi)
    result, again = (pajax.simulate(KEY, target, errors={"log_z": 0.008}, checkpoint=tmp_path) for _ in range(2))
    assert result.reached and "64-bit" in str(result.protocol).replace("\n", "") and jnp.ones(1).dtype == np.float32
    assert_agrees(result.estimates.log_z[0], exact, 32)
    assert again.estimates.log_z.value == result.estimates.log_z.value and exact == pytest.approx(-6.329, abs=1e-3)
    assert pajax.extend(result.runs, target, [1.0], sweeps=1).log_q.dtype == np.float64
    assert pajax.ensemble(**result.protocol.arguments | {"runs": 1}).log_q.dtype == np.float64
    assert (pajax.draw(KEY, result.runs, 99)["p"] > 0.999).all() and pajax.to_arviz(KEY, result, 40)
    with pytest.raises(ValueError, match="needs 64 bits"):
        jax.jit(lambda model: pajax.anneal(KEY, model, [0, 1], population=8, sweeps=1))(result.protocol.model)


def test_a_substituted_site_is_refused_and_the_advice_holds():
    def model():
        mean = numpyro.sample("mean", dist.Normal(numpyro.sample("centre", dist.Normal()), 1))
        scan(lambda _, __: (None, numpyro.sample("noise", dist.Normal(mean))), None, None, length=2)

    for name, value in (("mean", 1.0), ("noise", jnp.zeros(2))):
        with pytest.raises(ValueError, match=f"'{name}' has a fixed value"):
            pajax.numpyro.target(numpyro.handlers.substitute(model, {name: value}))
    hidden = numpyro.handlers.block(numpyro.handlers.substitute(model, {"centre": 1.0}), hide=["centre"])
    for mended in (hidden, numpyro.handlers.condition(model, {"centre": 1.0})):
        assert pajax.numpyro.target(mended).sample(KEY).keys() == {"mean", "noise"}


@pytest.mark.slow
def test_a_prior_that_rounds_to_its_edge_even_in_64_bits_is_not_taken_for_reached():
    def model():
        numpyro.sample("wins", dist.Binomial(10, numpyro.sample("p", dist.Beta(0.1, 0.1))), obs=10)

    with pytest.warns(UserWarning, match="last bit of 'p' in float64"):
        result = pajax.simulate(KEY, pajax.numpyro.target(model), errors={"log_z": 0.05}, progress=False)
    assert not result.reached and "round to an end" in result.verdict


def test_one_datum_makes_another_model_under_a_wide_prior():
    def model(data):
        numpyro.sample("y", dist.Normal(numpyro.sample("mean", dist.Normal(0, 1000)), 1), obs=data)

    data = np.random.default_rng(0).normal(size=200)
    first, again = (pajax.numpyro.target(model, data) for _ in range(2))
    data[7] += 3
    assert same_model(known(first), known(again)) and not same_model(
        known(first), known(pajax.numpyro.target(model, data))
    )


def coin(flips):
    """Its likelihood has a custom derivative."""
    numpyro.sample("flips", dist.Bernoulli(numpyro.sample("chance", dist.Beta(1, 1))), obs=flips)


@pytest.mark.slow
def test_new_data_compile_nothing_and_give_their_own_evidence():
    for heads in (3, 9):
        flips, errors = (np.arange(10) < heads).astype(int), {"log_z": 0.02, "heat_capacity": 0.1}
        with compiled_programs() as names:
            found = pajax.simulate(KEY, pajax.numpyro.target(coin, flips), errors=errors, progress=False)
        assert_agrees(found.estimates.log_z[0], scipy.special.betaln(heads + 1, 11 - heads), 64)
        assert names.count("jit(_advance)") == (heads == 3) and "heat_capacity" in str(found)
    assert names == []


def test_targets_that_share_a_program_keep_their_data_in_another_precision():
    targets = [pajax.numpyro.target(coin, np.array(flips)) for flips in ([1, 1, 0], [0, 0, 0])]
    assert jax.tree.structure(targets[0]) == jax.tree.structure(targets[1])
    energy = jax.jit(lambda target: target.observables["energy"]({"chance": jnp.asarray(0.25)}))
    with enable_x64(True):
        np.testing.assert_allclose(list(map(energy, targets)), -np.log([3 / 64, 27 / 64]), rtol=1e-12)
