"""Joint-distribution tests of what sweep="collapsed" adds to a Gibbs sweep. See `joint_law`."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference.mcmc.after_sweep import CollapsedBlocks, GibbsBlocks, GradientStep
from hawkes_ppl.inference.mcmc.cycle import Cycle
from hawkes_ppl.inference.mcmc.hamiltonian import Metric
from hawkes_ppl.inference.mcmc.network.collapsed.initial import chains_at
from hawkes_ppl.inference.mcmc.network.collapsed.sampler import Collapsed, State
from hawkes_ppl.inference.mcmc.nuts import first_tuning
from hawkes_ppl.inference.mcmc.sweep import GibbsState, Sweep
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.transforms import Posterior
from hawkes_ppl.models.gibbs_blocks import JointBlock, LatentBlock
from hawkes_ppl.models.linear.marks.gamma_jumps import non_centred
from hawkes_ppl.models.linear.observation.complete_data.buffer import Buffer
from hawkes_ppl.models.linear.observation.moves.hidden_links import HiddenLinks
from hawkes_ppl.models.linear.observation.samplers import completion
from hawkes_ppl.numerics.padding import pad
from tests.inference.joint_law import LEVEL, MODELS, advance, joint_draws, smallest_p_value
from tests.inference.test_collapsed_joint_distribution import tuning_of, with_target
from tests.inference.test_joint_distribution import gibbs_data, true_log_jumps

pytestmark = [pytest.mark.long, pytest.mark.usefixtures("float64")]


@pytest.fixture
def retraced():
    jax.clear_caches()
    yield
    jax.clear_caches()


def room(case):
    return max(sequences.num_events for *_, sequences in joint_draws(case))


def test_the_link_blocks_after_a_sweep_keep_the_joint_distribution():
    model = MODELS["plain"]
    least = room("plain")
    problem = Problem.of(model, Sequences(joint_draws("plain")[0][1], _min_events=least))
    sweep = Sweep.of(problem, None)
    template = Collapsed.of(problem)
    tuning = jax.device_put(tuning_of(problem, template.posterior, joint_draws("plain")))

    def move(index, params, events, _):
        own = model._by_link(sequences := Sequences(events, _min_events=least))
        posterior = dataclasses.replace(template.posterior, targets=own.targets, data=own.data)
        sampler = Cycle(
            dataclasses.replace(sweep, data=model.gibbs_scheme(sequences).data),
            (GibbsBlocks(), CollapsedBlocks(with_target(template, posterior=posterior))),
        )
        (chain,) = chains_at(posterior, problem.layout.flatten(params)[None])
        state = sampler.init(GibbsState(params, {}), {CollapsedBlocks: State(chain, tuning)})
        return advance(sampler, state, index, 3)

    assert smallest_p_value("plain", move) > LEVEL


def gradient_p_value(case, alone=False):
    """The non-centring suits one point for all data sets, so its Jacobian has work to do."""
    model = MODELS[case]
    (typical, _, first) = joint_draws(case)[0]
    problem = Problem.of(model, first)
    sweep = Sweep.of(problem, None)
    form = problem.capabilities.engines.collapsed_sweep.non_centring
    if alone:
        sweep = dataclasses.replace(sweep, steps=tuple(x for x in sweep.steps if x.update is None))
    moved = problem.layout.flatten({name: name != "transition" for name in problem.parameters})
    template = Posterior.of(problem)
    metric = Metric(first_tuning(-0.8), np.full(np.sum(problem.free & moved), 0.3))

    def move(index, params, events, sequences):
        fixed = np.where(moved, problem.fixed, problem.layout.flatten(params))
        own = {"fixed": fixed, "free": np.flatnonzero(np.isnan(fixed))}
        posterior = dataclasses.replace(template, data=model.prepare(sequences), **own)
        latent = {"log_jumps": true_log_jumps(events)[0]} if form else {}
        blocks = dataclasses.replace(sweep, data=gibbs_data(case, index))
        sampler = Cycle(blocks, (GibbsBlocks(), GradientStep.of(posterior, form, typical)))
        flat = advance(
            sampler, sampler.init(GibbsState(params, latent), {GradientStep: metric}), index, 3
        )
        counts = model._capabilities(sequences).engines.dirichlet_counts()
        rng = np.random.default_rng(index)
        found = problem.layout.unflatten(np.array(flat))
        for name, each in counts.items():  # as a fit draws them, apart from the chains
            draws = rng.gamma(each + np.asarray(model.priors[name].concentration))
            found[name] = draws / draws.sum(axis=-1, keepdims=True)
        return problem.layout.flatten(found)

    return smallest_p_value(case, move)


@pytest.mark.parametrize("case", ["switching", "latent"])
def test_the_gradient_step_keeps_the_joint_distribution(case):
    assert gradient_p_value(case, alone=case == "latent") > LEVEL


def test_the_test_fails_if_the_jumps_forget_their_jacobian(monkeypatch, retraced):
    right = non_centred._relative

    def without_jacobian(*arguments):
        jumps = right(*arguments)
        return jumps._replace(derivative=jnp.ones_like(jumps.derivative))

    monkeypatch.setattr(non_centred, "_relative", without_jacobian)
    assert gradient_p_value("latent", alone=True) < LEVEL


GAPS = {0: [(0.5, 1.5), (3, 4.5)], 1: [(1, 3.5)]}


@jax.jit
def advance_missing(sweep, params, latent, index):
    """The true missing events, with parents from their conditional, are a draw of the latents."""
    first, *keys = jax.random.split(jax.random.key(index), 7)
    blocks = {step.block.name: step.block for step in sweep.steps}
    found = latent | blocks["parents"].draw(first, params, latent, sweep.data)
    found |= blocks[""].draw(first, params, found, sweep.data)
    state = GibbsState(params, {name: found[name] for name in latent})
    state = jax.lax.scan(lambda s, key: (sweep.sweep(key, s)[0], None), state, jnp.stack(keys))[0]
    return sweep.layout.flatten(state.position, jnp), state.latent["missing"].overflow


def hidden_p_value(case, hidden, gaps=None, rounded=False):
    """The rates move only in the new blocks, so that the others cannot mend their mistakes."""
    model = dataclasses.replace(MODELS[case], hidden=hidden)
    rng = np.random.default_rng(0)
    size = len(joint_draws(case)[0][1].labels) - hidden
    least = room(case)

    def observe(events):
        own = events.types < size
        seen = hp.Events(events.times[own], events.types[own], start=0, end=5, labels=range(size))
        seen = seen.hide(gaps) if gaps else seen
        lows = np.floor(seen.times) if rounded else seen.times
        order = np.argsort(lows + rounded * 1e-9 * rng.random(len(lows)))
        shown = seen._replace(times=lows, resolution=np.ones(len(lows)) if rounded else None)
        return Sequences(shown._select(order, _parents=None), _min_events=least), seen.times[order]

    observed = [observe(events) for _, events, _ in joint_draws(case)]
    problem = Problem.of(model, max((each for each, _ in observed), key=lambda x: x.num_events))
    sweep = Sweep.of(
        problem, None, scheme=problem.capabilities.engines.collapsed_sweep.scheme(None)
    )
    if "sparse" not in case:
        own = (x for x in sweep.steps if isinstance(x.block, LatentBlock | JointBlock))
        later = ("branching", "decay") if hidden else ("baseline", "branching", "decay")
        *first, last = own
        rest = [x for x in sweep.steps if x.block.name in later]
        steps = [*first, *rest, last] if hidden else [*first, last, *rest]
        sweep = dataclasses.replace(sweep, steps=tuple(steps))

    def move(index, params, events, _):
        seen, times = observed[index]
        lost = ~np.isin(events.times, times)
        wide = model._parts.observation.widen(seen)
        data = sweep.data._replace(censored=completion.prepare(model._parts, wide))
        for capacity in (96, 2048):
            missing = events.times[lost][:capacity], events.types[lost][:capacity]
            latent = {"missing": Buffer.holding(*missing, capacity, 3 * (capacity + 256))}
            latent["time"] = pad(times, len(data.time))
            sampler = dataclasses.replace(sweep, data=data)
            flat, overflow = advance_missing(sampler, params, latent, index)
            if not overflow and lost.sum() <= capacity:
                return flat
        raise AssertionError("the missing events explode")

    return smallest_p_value(case, move, [seen.counts for seen, _ in observed])


@pytest.mark.parametrize(
    ("case", "hidden", "options"),
    [
        ("plain", 1, {}),
        ("plain", 0, {"gaps": GAPS}),
        ("piecewise", 1, {"gaps": {0: [(1, 2.5)]}}),
        ("sparse", 1, {"rounded": True}),
        ("sparse", 2, {}),
        ("links='sparse' with gaps or hidden types", 0, {"gaps": GAPS}),
    ],
    ids=[
        "hidden",
        "gaps",
        "both, piecewise",
        "sparse, rounded",
        "sparse, two hidden",
        "sparse, gaps",
    ],
)
def test_the_moves_of_missing_events_keep_the_joint_distribution(case, hidden, options):
    assert hidden_p_value(case, hidden, **options) > LEVEL


def test_the_test_fails_if_a_rescaling_forgets_its_jacobian(monkeypatch, retraced):
    right = HiddenLinks._propose
    monkeypatch.setattr(HiddenLinks, "_propose", lambda *given: (right(*given)[0], 0.0))
    assert hidden_p_value("plain", 1) < LEVEL
