"""Joint-distribution tests of the sampler for rounded times. See `joint_law`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.constraints import with_raw_values
from hawkes_ppl.inference.mcmc.cycle import Turn
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.augmented import switch_scan
from hawkes_ppl.inference.mcmc.network.augmented.method import sampler_of
from hawkes_ppl.inference.mcmc.network.augmented.moves import Hamiltonian
from hawkes_ppl.inference.mcmc.network.augmented.target import Chain
from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.mixtures import in_order
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.models.linear.observation.moves import event_times
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.numerics.padding import pad
from tests import parts
from tests.inference.joint_law import LEVEL, MODELS, joint_draws, smallest_p_value

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("float64")]

GAPS = {0: [(1.0, 2.0)]}


@jax.jit
def advance(sampler, state, index):
    """Make some sweeps from the true times, with parents that are first drawn given those."""
    steps = sampler.target.steps
    data = sampler.target.data
    keys = jax.random.split(jax.random.key(index), 3)
    params = sampler.target.params_of(state.chain)

    def settle(latent, key):
        first, second = jax.random.split(key)
        given = steps.augment(first, params, latent, data)
        forest = steps.update(second, params, given, data)._replace(time=given[0].time)
        return steps.to_state(forest, data)[0], None

    def sweep(state, turn):
        return sampler.once(jax.random.fold_in(keys[1], turn), state, Turn(False, turn))[0], None

    latent = jax.lax.scan(settle, state.chain.latent, jax.random.split(keys[0], 30))[0]
    state = jax.lax.scan(
        sweep, state._replace(chain=state.chain._replace(latent=latent)), jnp.arange(8)
    )[0]
    return sampler.target.flat_parameters(state.chain), state.chain


def p_value(case):
    """Test the parameters, and also the latent times' places and their inter-event times."""
    model = MODELS[case]
    draws = joint_draws(case)
    rng = np.random.default_rng(0)
    room = max(sequences.num_events for *_, sequences in draws)
    changes = []

    def seen(events):
        events = events.hide(GAPS) if "gaps" in case else events
        lengths = np.where(events.times < 4, 1.0, 0.5 * events.types)  # some are exact
        lows = np.where(
            lengths > 0, events.times // np.maximum(lengths, 0.5) * lengths, events.times
        )
        order = np.argsort(lows + 1e-9 * rng.random(len(lows)))  # the order must not tell the times
        rounded = events._replace(times=lows, resolution=lengths)._select(order, _parents=None)
        return Sequences(rounded, _min_events=room), events.times[order]

    first = seen(max((events for _, events, _ in draws), key=len))[0]
    problem = with_raw_values(Problem.of(model, first), uses_priors=True)
    augmentation = problem.capabilities.rounding.augmentation()
    template = sampler_of(problem, augmentation)
    blank = augmentation.init(rng)

    def move(index, params, events, _):
        (sequences, times) = seen(events)
        present = None
        data = completion.prepare(model._parts, sequences)
        latent = blank._replace(time=pad(times, len(blank.time)))
        if "gaps" in case:
            lost = events._select((events.types == 0) & (abs(events.times - 1.5) < 0.5))
            buffer = type(blank.missing).holding(lost.times, lost.types, 256, 2048)
            latent = latent._replace(missing=buffer)
        if "sparse" in case:  # an absent link has a value from its prior
            present = params["branching"] > 0
            params = params | {
                "branching": np.where(present, params["branching"], rng.gamma(2, 0.1, (2, 2)))
            }
        position = template.target.posterior.unconstrain_all(
            problem.to_raw(problem.layout.flatten(params))
        )
        position = np.asarray(position)[problem.free]
        metric = Metric(first_tuning(-0.7), np.full(len(position), 0.3))
        state = template.init(Chain(position, present, latent), {Hamiltonian: metric})
        target = dataclasses.replace(template.target, data=data)
        flat, after = jax.device_get(
            advance(dataclasses.replace(template, target=target), state, index)
        )
        statistics = [
            [np.sum(x % 1), np.sum(abs(x % 1 - 0.5)), np.sum(np.exp(-5 * np.diff(np.sort(x))))]
            for x in (times, after.latent.time[: len(times)])
        ]
        changes.append(np.subtract(*statistics))
        return in_order(problem, flat[None, None])[0].ravel()

    counts = [seen(events)[0].counts for _, events, _ in draws]
    found = smallest_p_value(case, move, counts)
    return min(found, 3 * stats.ttest_1samp(changes, 0).pvalue.min())


@pytest.mark.parametrize(
    "case", ["plain", "fast", *(case for case in parts.PAIRS if "rounded" in case)]
)
def test_sweeps_keep_the_joint_distribution(case):
    assert p_value(case) > LEVEL


def test_the_test_fails_if_the_change_of_time_scale_forgets_its_jacobian(monkeypatch):
    right = event_times.scale_lags
    monkeypatch.setattr(event_times, "scale_lags", lambda *given: (right(*given)[0], 0.0))
    jax.clear_caches()
    assert p_value("fast") < LEVEL
    jax.clear_caches()


def test_the_test_fails_if_the_switches_forget_the_jacobian_of_the_baseline(monkeypatch):
    monkeypatch.setattr(switch_scan, "_jacobian", lambda old, new: 1.0)
    jax.clear_caches()
    assert p_value("links='sparse' with rounded times") < LEVEL
    jax.clear_caches()
