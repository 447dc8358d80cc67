"""`fit`: from a model and its data to a `Fit`."""

import time
from typing import Any, Literal

from hawkes_ppl.compat.models import as_released
from hawkes_ppl.events import EventData, Events, Sequences
from hawkes_ppl.files import FilePath
from hawkes_ppl.fitting.result import Fit
from hawkes_ppl.fitting.resuming import SavedRun
from hawkes_ppl.inference import memory
from hawkes_ppl.inference.planning import choose, plan_fit
from hawkes_ppl.inference.plug_in import with_plug_in
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.recipe import ResolvedPriors
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.models import Model, Params
from hawkes_ppl.models.functions import check_model
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.progress import progress_bar


@in_float64
def fit(
    model: Model,
    events: EventData | Sequences,
    *,
    method: str | None = None,
    seed: Seed = 0,
    num_chains: int | None = None,
    num_warmup: int | None = None,
    num_samples: int | None = None,
    num_steps: int | None = None,
    init: Params | None = None,
    progress: bool | None = None,
    checkpoint: FilePath | None = None,
    devices: Any = None,
    shard: bool = False,
    distributed: bool = False,
    precision: Literal["float64", "float32"] = "float64",
    **options: Any,
) -> Fit:
    """Fit a model to events, or to a list of independent sequences.

    Args:
        method: "collapsed", "nuts", "imh", "gibbs" and "metropolis" sample the posterior, as do
            "augmented" and "binned" for rounded times and counts; "mle", "em", "adam" and "mcem"
            maximise the likelihood; "vi" and "svi" approximate the posterior. The default is the
            model's best for these data, or that of the checkpoint.
        seed: An integer or a JAX key. The same seed gives the same result.
        num_chains, num_warmup, num_samples: For samplers, "vi" and "svi"; draws are counted for
            each chain. Without `num_samples`, "collapsed" and "gibbs" run until they converge.
            "mcem" makes `num_samples` draws in each step. Other methods ignore them.
        num_steps: For optimisers and "svi". With it "vi" makes the paper's plain updates.
        init: Parameters to start from, some or all, in place of the model's own starts.
        progress: Whether to show a bar. By default it shows in a terminal and in Jupyter.
        checkpoint: A file that a sampler, "adam" or "mcem" keeps its state in. The same call then
            goes on from there, to the very result that an unbroken run gives.
        devices: A platform such as "gpu", a number of devices, or a list of them. By default all
            those of JAX's default platform. Chains spread over them, and over a CPU's cores.
        shard: Divide the data among the devices instead, for "nuts", "imh", "mle" and "adam".
        distributed: Use the devices of all the processes of a job, each of which makes this same
            call and gets the result. Only the first writes files. See `join_cluster`.
        precision: Of the passes over the events. "float32" is for GPUs whose float64 is slow.
        options: The method's own: `target_accept` for "nuts", `learning_rate` for "adam" and "svi",
            `tolerance` and `intervals` for "vi", `sweep` and `blocks` for "gibbs" (see
            `hp.inference.gibbs`), and `penalty` for "mle" and "mcem". That times the sum of the
            branching matrix is taken off the log-likelihood; "mle" also takes "held-out", and
            then chooses it. `sweep="plain"` and `intervals="mean-field"` are the papers' own.

    Ctrl-C stops a sampler and returns its draws so far, with `complete` False.

    Warns:
        FitWarning: If the result should not be trusted as it stands.

    >>> events = hp.simulate(hp.Hawkes(), {"baseline": 1, "branching": 0.5, "decay": 2}, end=5000)
    >>> fit(hp.Hawkes(), events, method="mle").params["branching"].round(1).tolist()
    [[0.5]]
    """
    check_model(model)
    began = time.perf_counter()
    placement = Placement.of(devices, shard, distributed)
    sequences = events if isinstance(events, Sequences) else Sequences(events)  # with its padding
    checkpointer = Checkpointer(checkpoint, placement)
    options |= {
        "num_chains": num_chains,
        "num_warmup": num_warmup,
        "num_samples": num_samples,
        "num_steps": num_steps,
        "seed": seed,
        "progress": progress,
        "precision": precision,
    }
    memory.check_size(model, sequences)
    shown = progress if placement.is_coordinator else False
    with placement.entered(), progress_bar(None, "fitting", shown):
        saved = SavedRun.read(checkpointer)
        chosen_by_user = tuple(model.priors or {})
        model = _completed(model, sequences, method, init, saved)
        problem = Problem.of(model, sequences, init, seed, placement)
        problem.model._check_fit(sequences, problem.sequences)
        if saved is None:
            problem = problem.with_priors(ResolvedPriors(chosen_by_user=chosen_by_user))
            earlier = None
        else:
            problem, earlier = saved.continued(problem, chosen_by_user)
        plan = plan_fit(problem, method, options, earlier)
        problem = with_plug_in(problem.with_priors(plan.recipe.priors), progress)
        result = run_plan(problem, plan, seed, checkpointer)
    kept = events if isinstance(events, Events) else list(events)
    seconds = time.perf_counter() - began
    fitted = Fit._of(problem, kept, plan.recipe.method, seconds, result=result)
    return fitted._with_warnings_given(shown)


def _completed(
    model: Model,
    sequences: Sequences,
    method: str | None,
    init: Params | None,
    saved: SavedRun | None,
) -> Model:
    """Return the model with what a fit chooses for it from the data, as its first run did."""
    if saved and saved.checkpoint.recipe.is_upgraded:
        model = as_released(model, sequences)
    if saved and saved.checkpoint.recipe.defaults_version == 1:
        return model
    if "weights" in (init or {}):  # they have the shape of the basis that the user knows
        return model
    if method is None and saved:
        method = saved.checkpoint.recipe.method
    return model._with_defaults(sequences, uses_priors=method not in ("mle", "adam", "mcem"))


def estimate_memory(
    model: Model, events: EventData, *, method: str | None = None, **options: Any
) -> float:
    """Estimate the peak gigabytes that `fit` would need with these arguments, beside the events.

    `fit` refuses to start if that is more than is free.

    >>> 0.1 < estimate_memory(hp.Hawkes(), hp.Events([1, 2, 3])) < 1
    True
    """
    check_model(model)
    sequences = Sequences(events)
    uses = memory.least_needed(model, sequences)
    if sum(uses.values()) < memory.available():  # or even the parameters' shapes are too dear
        problem = Problem.of(model, sequences)
        passed = {name: value for name, value in options.items() if value is not None}
        choice = choose(problem, method, passed)
        if choice.method == "collapsed":
            problem = problem.with_default_shrinkage()
        uses = memory.estimate(problem, choice.method, choice.settings)
    return sum(uses.values()) / 1e9
