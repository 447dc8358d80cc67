"""`Fit`: a fitted model that can be saved, extended and reported."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

from hawkes_ppl.errors import check_count
from hawkes_ppl.events.sequences import EventData
from hawkes_ppl.files import FilePath
from hawkes_ppl.fitting.resuming import SavedRun
from hawkes_ppl.inference.mcmc.driver import Draw, record_of
from hawkes_ppl.inference.packed_draws import stored
from hawkes_ppl.inference.planning import EarlierRun, plan_fit
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.devices import Placement
from hawkes_ppl.inference.runtime.snapshot import Snapshot
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.results.fitted_model import FittedModel
from hawkes_ppl.results.saving import save


@dataclass(frozen=True, eq=False, repr=False)
class Fit(FittedModel):
    """The result of `hp.fit`.

    Attributes:
        model: The model that was fitted.
        events: The data, as they were given.
        method: The method that was used.
        seconds: How long it took, with any compilation.
    """

    def save(self, path: FilePath) -> None:
        """Write one netCDF file, which `hp.load` and ArviZ open.

        After a distributed fit, only the first process writes it.
        """
        if not self._outcome.is_worker:
            save(self, self._tree(without_packed=True), path)

    @in_float64
    def extend(
        self,
        num_samples: int | None = None,
        *,
        checkpoint: FilePath | None = None,
        progress: bool | None = None,
        blocks: Any = None,
        devices: Any = None,
        shard: bool = False,
        distributed: bool = False,
    ) -> "Fit":
        """Return a fit with `num_samples` more draws in each chain: those of a longer run.

        By default an interrupted run is finished, and a complete one is doubled. Kernels that were
        given as `blocks` must be given again. The priors are the fit's own, whatever the
        defaults have become since. The other arguments are those of `hp.fit`.
        """
        began = time.perf_counter()
        result = self._upgraded
        recipe = self._recipe
        if result.states is None:
            raise ValueError(
                f"This fit by {self.method} has no chains to go on with. Fit again, with a higher "
                "num_steps or num_samples."
            )
        options = dict(recipe.options)
        done = result.draws.shape[1]
        if options.pop("blocks", []) != sorted(blocks or ()):
            raise ValueError(
                f"Pass the blocks that the fit had: {recipe.options.get('blocks', [])}."
            )
        if num_samples is not None or result.complete:
            more = done if num_samples is None else check_count("num_samples", num_samples)
            options["num_samples"] = done + more
        options["blocks"] = blocks
        record = record_of(Draw(stored(result.draws), result.stats))  # type: ignore[arg-type]
        so_far = Snapshot(options["num_warmup"] + done, result.states, record, result.chain_seconds)
        placement = Placement.of(devices, shard, distributed)
        with placement.entered():
            problem = Problem.of(self.model, self._sequences, None, options["seed"], placement)
            problem = problem.with_priors(recipe.priors)
            checkpointer = Checkpointer(checkpoint, placement)
            saved = SavedRun.read(checkpointer)
            earlier = EarlierRun(recipe, so_far, saved.checkpoint if saved else None)
            options["progress"] = progress
            plan = plan_fit(problem, self.method, options, earlier)
            longer = run_plan(problem, plan, options["seed"], checkpointer)
        seconds = self.seconds + time.perf_counter() - began
        extended = dataclasses.replace(self, seconds=seconds, _outcome=longer)
        return extended._with_warnings_given(progress)

    def report(
        self,
        path: FilePath,
        *,
        held_out: EventData | None = None,
        horizon: Any = None,
        seed: Seed = 0,
        false_discovery_rate: float | None = None,
    ) -> None:
        """Write one self-contained HTML page: the data, the estimates, the checks and the plots.

        Args:
            held_out: Events to evaluate and test too.
            horizon: Of the forecast; by default a tenth of the window. Without one, a forecast
                that needs minutes of particle filters is left out.
            false_discovery_rate: At which a sparse fit's links are selected, as in `network`.
        """
        from hawkes_ppl.report import write_report  # Matplotlib is slow to import

        if not self._outcome.is_worker:
            write_report(self, path, held_out, horizon, seed, false_discovery_rate)
