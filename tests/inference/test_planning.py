"""The plan of a fit is what the model lists, or else it says why not."""

import dataclasses

import numpy as np
import numpyro.distributions as dist
import pytest

import hawkes_ppl as hp
from hawkes_ppl.events import Sequences
from hawkes_ppl.inference import memory
from hawkes_ppl.inference.planning import EarlierRun, choose, plan_fit
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import Recipe

pytestmark = pytest.mark.usefixtures("float64")

STEPS = np.arange(3000)
EVENTS = Sequences(hp.Events(STEPS, STEPS % 3, magnitudes=3 + STEPS % 7 / 10))
TIES = {"baseline": True}


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (hp.Hawkes(), "collapsed"),
        (hp.Hawkes(tied=TIES), "augmented"),
        (hp.Hawkes(tied=TIES, shrinkage=False), "nuts"),
        (hp.Hawkes(tied=TIES, priors={"branching": dist.Beta(1, 3)}), "nuts"),
        (hp.Hawkes(productivity="power"), "augmented"),
        (hp.Hawkes(tied=TIES, links="sparse"), "augmented"),
        (hp.Hawkes(productivity="power", links="sparse"), "augmented"),
        (hp.Hawkes(equilibrium=True, baseline=hp.Periodic(100, 2)), "augmented"),
    ],
    ids=repr,
)
def test_the_default_is_the_first_method_that_the_model_lists(model, method):
    plan = plan_fit(Problem.of(model, EVENTS), None, {})
    assert plan.recipe.method == model.methods(EVENTS)[0] == method
    assert not plan.recipe.reason.is_forced


GAPPED = Sequences(EVENTS.items[0].hide({0: [(100, 200)]}))
UNSEEN = Sequences(EVENTS.items[0].hide({0: [(0, STEPS[-1])]}))
ROUNDED = Sequences(hp.Events(STEPS, STEPS % 3, resolution=1))


@pytest.mark.parametrize(
    ("model", "events", "method", "options", "shrinks"),
    [
        (hp.Hawkes(), GAPPED, None, {}, True),
        (hp.Hawkes(links="sparse"), GAPPED, None, {}, True),
        (hp.Hawkes(), ROUNDED, None, {}, True),
        (hp.Hawkes(tied=TIES), EVENTS, None, {"target_accept": 0.9, "surrogate": False}, True),
        (hp.Hawkes(tied=TIES), EVENTS, "nuts", {}, False),
        (hp.Hawkes(shrinkage=False), GAPPED, None, {}, False),
        (hp.Hawkes(shrinkage=False), ROUNDED, None, {}, False),
        (hp.Hawkes(), ROUNDED, "binned", {}, False),
        (hp.Hawkes(), EVENTS, "gibbs", {}, False),
        (hp.Hawkes(), GAPPED, "metropolis", {}, False),
        (hp.Hawkes(), GAPPED, None, {"sweep": "plain"}, False),
        (hp.Hawkes(), GAPPED, None, {"blocks": {"decay": object}}, False),
        (hp.Hawkes(), UNSEEN, None, {}, False),
        (hp.Hawkes(hidden=1), EVENTS, None, {}, False),
        (hp.MarkedHawkes(), EVENTS, None, {}, False),
    ],
)
def test_only_some_samplers_get_the_shrinkage(model, events, method, options, shrinks):
    recipe = plan_fit(Problem.of(model, events), method, options).recipe
    assert (recipe.priors.shrinkage is not None) == shrinks


def test_nuts_takes_the_place_of_augmented_for_shards_and_for_its_own_checkpoints():
    problem = Problem.of(hp.Hawkes(tied=TIES), EVENTS)
    earlier = EarlierRun(plan_fit(problem, "nuts", {}).recipe)
    resumed = plan_fit(problem, None, {}, earlier).recipe
    assert (resumed.method, resumed.priors.shrinkage) == ("nuts", None)
    placement = dataclasses.replace(problem.placement, shard=True)
    assert choose(dataclasses.replace(problem, placement=placement), None, {}).method == "nuts"


@pytest.fixture
def without_room_for_kernel_sums(monkeypatch):
    monkeypatch.setattr(memory, "num_cores", lambda: 2)  # each running chain has sums of its own
    problem = Problem.of(hp.Hawkes(shrinkage=False), EVENTS)
    needed = sum(memory.estimate(problem, "collapsed", {}).values())
    monkeypatch.setenv("HAWKES_PPL_MEMORY", str((needed - 1000) / 1e9))
    return problem


def test_a_shortage_of_memory_changes_the_method_only_with_a_warning(without_room_for_kernel_sums):
    problem = without_room_for_kernel_sums
    with pytest.warns(hp.FitWarning, match="so this fit uses method='nuts'"):
        recipe = plan_fit(problem, None, {}).recipe
    assert recipe.method == "nuts"
    assert Recipe.from_json(recipe.to_json()).reason == recipe.reason
    with pytest.raises(ValueError, match="needs about"):
        plan_fit(problem, "collapsed", {})


def test_a_run_that_was_short_of_memory_goes_on_alike(without_room_for_kernel_sums, monkeypatch):
    problem = without_room_for_kernel_sums
    with pytest.warns(hp.FitWarning, match="so this fit uses sweep='plain'"):
        recipe = plan_fit(problem, "gibbs", {}).recipe
    monkeypatch.setenv("HAWKES_PPL_MEMORY", "100")
    assert plan_fit(problem, "gibbs", {}).settings["sweep"] == "collapsed"
    with pytest.warns(hp.FitWarning, match="sweep='plain'"):
        resumed = plan_fit(problem, None, {}, EarlierRun(recipe))
    assert resumed.recipe.options == recipe.options


def test_a_variant_of_a_problem_leaves_it_as_it_was_and_shares_its_arrays():
    problem = Problem.of(hp.Hawkes(), EVENTS)
    variant = problem.with_fixed(np.ones(len(problem.fixed))).with_penalty(2.0)
    assert problem.free.all()
    assert not variant.free.any()
    assert variant.data is problem.data
    with pytest.raises(dataclasses.FrozenInstanceError):
        problem.penalty = 1.0
