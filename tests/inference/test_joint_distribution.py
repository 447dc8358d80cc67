"""Joint-distribution tests of the branching Gibbs sampler, nuts and imh. See `joint_law`."""

import dataclasses
import functools
from itertools import product

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.dirichlet import fix, free_dirichlets
from hawkes_ppl.inference.mcmc import independence, mixture_proposal, nuts, surrogate, updates
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.numerics.event_index import SortedEvents
from tests import parts
from tests.inference.joint_law import (
    LEVEL,
    MODELS,
    WITH_GIBBS,
    advance,
    joint_draws,
    smallest_p_value,
)

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("float64")]

EVERY_RUN = [("plain", False)]


@functools.cache
def gibbs_data(case, index):
    return MODELS[case].gibbs_scheme(joint_draws(case)[index][2]).data


def true_log_jumps(events):
    sources = SortedEvents(hp.MarkedHawkes()._parts.table(Sequences(events))).sources()
    return np.log(np.where(sources.event >= 0, sources.weight, 1)), sources


def sweep_p_value(case, sweep):
    def move(index, params, events, sequences):
        latent = {"log_jumps": true_log_jumps(events)[0]} if "latent" in case else {}
        sampler = dataclasses.replace(sweep, data=gibbs_data(case, index))
        return advance(sampler, GibbsState(params, latent), index, 8)

    return smallest_p_value(case, move)


def sweep_of(case, blocks=None, metropolis=False):
    return Sweep.of(Problem.of(MODELS[case], joint_draws(case)[0][2]), blocks, metropolis)


@pytest.mark.parametrize(
    ("case", "metropolis"),
    [
        pytest.param(*pair, marks=[] if pair in EVERY_RUN else [pytest.mark.long])
        for pair in product(WITH_GIBBS, [False, True])
        if not ("switching" in pair[0] and pair[1])
    ],
)
def test_sweeps_keep_the_joint_law(case, metropolis):
    assert sweep_p_value(case, sweep_of(case, metropolis=metropolis)) > LEVEL


@pytest.mark.long
@pytest.mark.parametrize(
    "case", ["covariates", *(x for x in parts.PAIRS if "baseline with" in x and "jumps" in x)]
)
def test_sweeps_keep_the_joint_law_under_a_varying_baseline(case):
    assert sweep_p_value(case, sweep_of(case)) > LEVEL


@pytest.mark.long
def test_a_sweep_with_a_blackjax_kernel_keeps_the_joint_law():
    kernel = functools.partial(blackjax.nuts, step_size=0.3, inverse_mass_matrix=jnp.ones(4))
    assert sweep_p_value("plain", sweep_of("plain", {"decay": kernel})) > LEVEL


@pytest.mark.parametrize(
    ("case", "name"),
    [("observed", "decay"), pytest.param("latent", "jump_mean", marks=pytest.mark.long)],
)
def test_the_test_fails_on_a_wrong_conditional(case, name):
    """The mistake is to forget that the window cuts kernels short."""

    def without_borders(block):
        def log_likelihood(params, latent, data):
            endless = data.tails._replace(age=data.tails.age + 1e3 * (data.tails.sign < 0))
            return block.log_likelihood(params, latent, data._replace(tails=endless))

        return dataclasses.replace(block, log_likelihood=log_likelihood)

    sweep = sweep_of(case)
    steps = [
        step._replace(block=without_borders(step.block), update=updates.slice_step)
        if step.block.name == name
        else step
        for step in sweep.steps
    ]
    assert sweep_p_value(case, dataclasses.replace(sweep, steps=tuple(steps))) < LEVEL


@pytest.mark.long
def test_the_test_fails_if_the_weights_forget_the_quiet_time():
    sweep = sweep_of("switching")
    steps = [
        step._replace(block=dataclasses.replace(step.block, leading=lambda *given: 0.0))
        if step.block.name == "weights"
        else step
        for step in sweep.steps
    ]
    assert sweep_p_value("switching", dataclasses.replace(sweep, steps=tuple(steps))) < LEVEL


@pytest.mark.long
@pytest.mark.parametrize("case", ["not conjugate", "observed", "latent"])
def test_nuts_keeps_the_joint_law(case):
    model = MODELS[case]
    rng = np.random.default_rng(0)
    problem = Problem.of(model, joint_draws(case)[0][2])
    template = Posterior.of(problem)

    def move(index, params, events, sequences):
        posterior = dataclasses.replace(template, data=model.prepare(sequences))
        latents = {}
        if case == "latent":
            log_jumps, sources = true_log_jumps(events)
            shape, rate = (params[n][:, sources.type % 2] for n in ("jump_shape", "jump_rate"))
            standard = (
                (log_jumps + np.log(rate) - special.digamma(shape)) * shape / np.sqrt(1 + shape)
            )
            real = (sources.event >= 0) & (sources.type < 2)
            latents = {"standard_jumps": np.where(real, standard, rng.normal(size=standard.shape))}
        position = np.asarray(posterior.unconstrain_all(problem.layout.flatten(params)))
        variances = np.full(problem.free.sum(), 0.16)
        state = nuts._state(posterior, position[problem.free], latents, variances, np.log(0.3))
        return advance(nuts._Nuts(posterior, 0.8), state, index, 1)

    assert smallest_p_value(case, move) > LEVEL


@pytest.mark.parametrize("right", [True, False], ids=["right", "without the proposal's density"])
def test_imh_keeps_the_joint_law_and_a_wrong_ratio_does_not(right):
    """The proposal is the same for all data sets, and off centre, so the ratio has work to do."""
    case = "not conjugate"
    problem = Problem.of(MODELS[case], joint_draws(case)[0][2])
    template = Posterior.of(problem)
    size = problem.free.sum()

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Wrong(independence._Independence):
        def weigh(self, state, white):
            point = super().weigh(state, white)
            return point._replace(log_weight=point.log_density)

    kind = independence._Independence if right else Wrong
    weigh = jax.jit(kind.weigh)

    def move(index, params, events, sequences):
        posterior = dataclasses.replace(template, data=MODELS[case].prepare(sequences))
        sampler = kind(posterior)
        state = independence._State(None, np.full(size, -0.2), np.full(size, 1.1))
        position = posterior.unconstrain_all(problem.layout.flatten(params))
        point = weigh(sampler, state, (np.asarray(position)[problem.free] + 0.2) / 1.1)
        return advance(sampler, state._replace(point=point), index, 8)

    assert (smallest_p_value(case, move) > LEVEL) == right


@pytest.mark.long
@pytest.mark.parametrize("right", [True, False], ids=["right", "without the Metropolis step"])
def test_surrogate_transitions_keep_the_joint_distribution(right):
    """One point is the centre for all data sets, so the Metropolis step has work to do."""
    case = "nonparametric kernel with latency"
    model = MODELS[case]
    draws = joint_draws(case)
    room = max(sequences.num_events for *_, sequences in draws)
    problem = with_raw_values(Problem.of(model, Sequences(draws[0][1], _min_events=room)), True)
    template = Posterior.of(problem)
    linear = problem.capabilities.engines.linear_intensity
    centre = np.asarray(linear.coefficients(draws[0][0])) * 0 + 0.25
    log_ratio = jax.jit(surrogate.SurrogateTransitions.log_ratio)

    def move(index, params, events, _):
        exact = dataclasses.replace(
            template, data=model.prepare(Sequences(events, _min_events=room))
        )
        expansion = surrogate.expand(linear.design(exact.data), centre, centre[None] / 2, 1)
        near = surrogate.with_expansion(exact, linear, expansion)
        flat = problem.layout.flatten(params)
        position = np.asarray(exact.unconstrain_all(problem.to_raw(flat)))[problem.free]
        inner = nuts._state(near, position, {}, np.full(len(position), 0.16), np.log(0.3))
        sampler = surrogate.SurrogateTransitions(nuts._Nuts(near, 0.8), exact)
        ratio = log_ratio(sampler, flat) if right else np.float64(-np.inf)
        return advance(sampler, surrogate.SurrogateState(inner, flat, position, ratio), index, 1)

    assert (smallest_p_value(case, move) > LEVEL) == right


@pytest.mark.long
@pytest.mark.parametrize(
    ("case", "right"),
    [("switching", True), ("switching, not conjugate", True), ("switching", False)],
)
def test_nuts_keeps_the_joint_distribution_in_the_switching_models_coordinates(case, right):
    """The wrong variant starts from coordinates that lack the shifts."""
    model = MODELS[case]
    draws = joint_draws(case)
    room = max(sequences.num_events for *_, sequences in draws)
    problem = Problem.of(model, Sequences(draws[0][1], _min_events=room))
    problem = with_raw_values(fix(problem, free_dirichlets(problem)), True)
    template = Posterior.of(problem)
    own = problem.capabilities.engines.surrogate
    log_ratio = jax.jit(surrogate.SurrogateTransitions.log_ratio)
    size = problem.free.sum()

    def move(index, params, events, _):
        data = model.prepare(Sequences(events, _min_events=room))
        exact = dataclasses.replace(template, data=data)
        flat = problem.layout.flatten(params)
        near = surrogate.with_model_surrogate(exact, own, np.zeros(size))
        position = np.asarray(exact.unconstrain_all(flat))[problem.free]
        variances = np.full(size, 0.16)
        if right:
            position = np.asarray(surrogate.shifted(near, position, variances)[0])
        inner = nuts._state(near, position, {}, variances, np.log(0.5))
        sampler = surrogate.SurrogateTransitions(nuts._Nuts(near, 0.8), exact)
        state = surrogate.SurrogateState(inner, flat, position, log_ratio(sampler, flat))
        moved = problem.layout.unflatten(np.asarray(advance(sampler, state, index, 1)))
        counts = np.asarray(data.transitions + model.priors["transition"].concentration)
        gammas = np.random.default_rng(index).gamma(counts)
        return problem.layout.flatten(moved | {"transition": gammas / gammas.sum(-1)[..., None]})

    assert (smallest_p_value(case, move) > LEVEL) == right


@pytest.mark.long
@pytest.mark.parametrize("case", ["ETAS", "ETAS in space"])
@pytest.mark.parametrize("method", ["gibbs", "metropolis", "nuts"])
def test_the_samplers_of_etas_keep_the_joint_distribution(method, case):
    model = MODELS[case]
    problem = Problem.of(model, joint_draws(case)[0][2])
    sweep = Sweep.of(problem, None, method == "metropolis")
    template = Posterior.of(problem)

    @jax.jit
    def with_parents(sweep, params, index):
        state = sweep.init(params)
        key = jax.random.key(index + 10**6)
        draw = sweep.steps[0].block.draw
        return state._replace(
            latent=draw(key, sweep._to_raw(params), state.latent, sweep.data, 200)
        )

    def move(index, params, events, sequences):
        if method != "nuts":
            own = dataclasses.replace(sweep, data=model.gibbs_scheme(sequences).data)
            return advance(own, with_parents(own, params, index), index, 8)
        posterior = dataclasses.replace(template, data=model.prepare(sequences))
        position = posterior.unconstrain_all(problem.to_raw(problem.layout.flatten(params)))
        state = nuts._state(posterior, np.asarray(position), {}, np.full(len(position), 0.1), -1.2)
        return advance(nuts._Nuts(posterior, 0.8), state, index, 1)

    assert smallest_p_value(case, move) > LEVEL


@pytest.mark.long
@pytest.mark.parametrize("case", ["ETAS", "ETAS in space"])
def test_imh_from_a_mixture_keeps_the_joint_distribution(case):
    """The mixture is adapted to the prior, shifted, so that its density matters."""
    model = MODELS[case]
    rng = np.random.default_rng(0)
    problem = Problem.of(model, joint_draws(case)[0][2])
    template = Posterior.of(problem)
    size = problem.free.sum()
    prior = jax.jit(jax.vmap(lambda position: template.constrain(position - 0.1)[1]))
    first = mixture_proposal.around(np.zeros(size), 4 * np.eye(size), 3)
    proposal, efficiency = mixture_proposal.adapt(lambda x: np.array(prior(x)), first, rng)
    assert efficiency > 0.4
    weigh = jax.jit(independence._FromMixture.weigh)

    def move(index, params, events, sequences):
        posterior = dataclasses.replace(template, data=model.prepare(sequences))
        sampler = independence._FromMixture(posterior)
        state = independence._MixtureState(None, proposal, np.int32(3))
        position = posterior.unconstrain_all(problem.to_raw(problem.layout.flatten(params)))
        return advance(sampler, state._replace(point=weigh(sampler, state, position)), index, 3)

    assert smallest_p_value(case, move) > LEVEL
