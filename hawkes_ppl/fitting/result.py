"""`Fit`: a fitted model that can be saved, extended, updated and reported."""

import dataclasses
import time
from dataclasses import dataclass
from typing import Any

from hawkes_ppl.errors import check_count
from hawkes_ppl.events.sequences import EventData
from hawkes_ppl.files import FilePath
from hawkes_ppl.fitting.resuming import SavedRun
from hawkes_ppl.fitting.updating import Settings, updated, with_chains_run
from hawkes_ppl.inference.mcmc.driver import Draw, record_of
from hawkes_ppl.inference.mcmc.gibbs import Kernels
from hawkes_ppl.inference.packed_draws import stored
from hawkes_ppl.inference.planning import EarlierRun, plan_fit
from hawkes_ppl.inference.problem import Problem
from hawkes_ppl.inference.running import run_plan
from hawkes_ppl.inference.runtime.checkpoint import Checkpointer
from hawkes_ppl.inference.runtime.devices import Devices, Placement
from hawkes_ppl.inference.runtime.snapshot import Snapshot
from hawkes_ppl.numerics.precision import Seed, in_float64
from hawkes_ppl.progress import progress_bar
from hawkes_ppl.results.backtest import BacktestScores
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
        defaults have become since. The other arguments are those of `hp.fit`. A fit that `update`
        has reweighted has no chains of its own, so all its draws are made anew.
        """
        began = time.perf_counter()
        result = self._upgraded
        recipe = self._recipe
        done = result.draws.shape[1]
        more = done if num_samples is None else check_count("num_samples", num_samples)
        if result.weighted is not None:
            settings = Settings(recipe.options["seed"], progress, blocks, devices, done + more)
            return with_chains_run(self, settings)._with_warnings_given(progress)
        if result.states is None:
            raise ValueError(
                f"This fit by {self.method} has no chains to go on with. Fit again, with a higher "
                "num_steps or num_samples."
            )
        options = dict(recipe.options)
        recipe.check_blocks(blocks)
        if num_samples is not None or result.complete:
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

    @in_float64
    def update(
        self,
        events: EventData,
        *,
        end: object = None,
        seed: Seed = 0,
        progress: bool | None = None,
        blocks: Kernels | None = None,
        devices: Devices = None,
    ) -> "Fit":
        """Return the fit of the old events and these together, under this fit's priors.

        The events begin where the fitted window ends, as the second part of `split` does. They may
        also repeat its last events, as a log that grows does. A window with no events counts too.
        Among several sequences, each continues the fitted one that has its name, or else is added.

        The draws are reweighted by the new events' likelihood. Once too few stay effective, the
        chains run on from them. An optimiser goes on from its estimate. The other arguments are
        those of `hp.fit`.

        Args:
            end: The time until which the events were observed. It also lengthens the sequences
                that reach the fitted end and have no new events, and `events` may then be `[]`.

        Warns:
            FitWarning: If the new events contradict this fit, which is then refitted. A fit that
                was only reweighted has hardly moved, and does not repeat its warnings.

        >>> params = {"baseline": 1, "branching": 0.5, "decay": 2}
        >>> earlier, later = hp.simulate(hp.Hawkes(), params, end=500).split(0.9)
        >>> hp.fit(hp.Hawkes(), earlier, method="mle").update(later).events.end
        500.0
        """
        with progress_bar(None, "updating", progress):
            later = updated(self, events, Settings(seed, progress, blocks, devices), end)
        if later is self or later._outcome.weighted is not None:
            return later
        return later._with_warnings_given(progress)

    def report(
        self,
        path: FilePath,
        *,
        held_out: EventData | None = None,
        horizon: Any = None,
        seed: Seed = 0,
        false_discovery_rate: float | None = None,
        backtest: BacktestScores | None = None,
    ) -> None:
        """Write one self-contained HTML page: the data, the estimates, the checks and the plots.

        Args:
            held_out: Events to evaluate and test too.
            horizon: Of the forecast; by default a tenth of the window. Without one, a forecast
                that needs minutes of particle filters is left out.
            false_discovery_rate: At which a sparse fit's links are selected, as in `network`.
            backtest: A result of `hp.backtest`, for a section on how earlier forecasts did.
        """
        from hawkes_ppl.report import write_report  # Matplotlib is slow to import

        if not self._outcome.is_worker:
            write_report(self, path, held_out, horizon, seed, false_discovery_rate, backtest)
