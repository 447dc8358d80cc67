"""`PartialPooling`: related sequences that differ by log-normal factors."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from types import ModuleType
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, Int
from numpy.random import Generator

from hawkes_ppl.errors import listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.gibbs_blocks import Scheme
from hawkes_ppl.models.linear.default_priors import mean_rates
from hawkes_ppl.models.linear.kernels.base import Kernel
from hawkes_ppl.models.linear.likelihood import by_sequence
from hawkes_ppl.models.linear.part import LinearData, Priors, Support
from hawkes_ppl.models.linear.pooling import gibbs
from hawkes_ppl.models.linear.pooling.complete import Pooling
from hawkes_ppl.models.linear.pooling.equilibrium import Ages
from hawkes_ppl.models.linear.pooling.identity import key_of, labels_of, rows_of
from hawkes_ppl.models.linear.pooling.noncentred import CentringWeights, factors_of
from hawkes_ppl.models.linear.process import LinearProcess
from hawkes_ppl.models.links import Links
from hawkes_ppl.models.parameter_space import ParameterSpace
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.numerics.event_index import EventIndex, EventTable, SortedEvents
from hawkes_ppl.numerics.sharding import divide_by_sequence, with_one_horizon

POOLING = Support(
    "pooled sequences",
    "pooling",
    ("collapsed", "nuts"),
    ("observation",),
    needs="Missing events are drawn under one baseline and one branching matrix, which have no "
    "factors by sequence",
    only_general_with=("marks",),
)
_SPREADS = {"baseline": 1.0, "branching": 0.5}  # the scales of their half-normal priors


class Data(NamedTuple):
    """What the likelihood and the hierarchical prior need beside the events."""

    sequences: by_sequence.SequenceIndex
    rows: Int[Any, " sequences"]  # of the factors; −1 for a sequence that was not fitted
    centring: dict[str, CentringWeights]
    ages: Ages | None = None  # of sequences in equilibrium


@dataclass(frozen=True)
class PartialPooling(Pooling):
    """The baseline, and perhaps the branching matrix, has log-normal factors by sequence.

    Attributes:
        shared: The parameters that have factors.
        keys: What tells the fitted sequences apart.
    """

    shared: tuple[str, ...]
    keys: tuple[Hashable, ...] | None = field(default=None, compare=False)

    alike = False

    @property
    def names(self) -> tuple[str, ...]:  # type: ignore[override]
        return tuple(f"{name}_factor" for name in self.shared)

    @property
    def weighs_events(self) -> bool:
        return "branching" in self.shared

    def support(self, sequences: Sequences) -> Support:
        return POOLING

    def check(self, priors: Mapping[str, Any]) -> None:
        for name in set(self.names) & set(priors):
            spread = name.replace("factor", "spread")
            raise ValueError(
                f"The prior of {name} is the hierarchy. Give {spread} a prior instead."
            )

    def bind(self, sequences: Sequences) -> dict[str, Any]:
        if len(sequences) < 2:
            raise ValueError(
                "Pooling needs several sequences. Pass a list of Events, or read them with "
                "sequence=; for one, use Hawkes."
            )
        names = pd.Index(
            [events.name for events in sequences if events.name is not None], tupleize_cols=False
        )
        if names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            raise ValueError(f"Several sequences have the name {repeated}. Give each its own.")
        keys = tuple(map(key_of, sequences))
        return {} if keys == self.keys else {"sequences": keys}

    def _keys(self, sequences: Sequences) -> tuple[Hashable, ...]:
        return self.keys or tuple(map(key_of, sequences))

    def _rows(self, sequences: Sequences) -> Int[np.ndarray, " sequences"]:
        return rows_of(self._keys(sequences), sequences)

    def match(self, sequences: Sequences) -> Sequences:
        """Name sequences after the fitted ones that they are or continue."""
        keys = self._keys(sequences)
        pairs = zip(sequences, self._rows(sequences), strict=True)
        return Sequences(
            [events if row < 0 else events._replace(name=keys[row]) for events, row in pairs]
        )

    def axis_labels(self, sequences: Sequences) -> dict[str, Labels]:
        return {"sequence": labels_of(self._keys(sequences))}

    def _counts(self, sequences: Sequences) -> Float[np.ndarray, "sequence type"]:
        counts = np.zeros((len(self._keys(sequences)) + 1, len(sequences.labels)))
        rows = self._rows(sequences)[sequences.sequence]
        np.add.at(counts, (rows, sequences.types), sequences.scored)
        return counts[:-1]

    def _centring(self, sequences: Sequences) -> dict[str, CentringWeights]:
        size = len(sequences.labels)
        counts = self._counts(sequences)
        links = np.minimum(counts[:, :, None], counts[:, None]) / (6 * size)
        rates = mean_rates(sequences)
        centring = {
            "baseline": CentringWeights(information=counts / 3, common=rates / 2),
            "branching": CentringWeights(information=links, common=0.5 / size),
        }
        return {name: centring[name] for name in self.shared}

    def parameters(self, declared: dict[str, Parameter], sequences: Sequences) -> Params:
        declared = dict(super().parameters(declared, sequences))
        for name, weights in self._centring(sequences).items():
            shape = weights.information.shape
            axes = ("target",) if name == "baseline" else ()
            declared[f"{name}_spread"] = Parameter(axes, shape[1 : 1 + len(axes)])
            declared[f"{name}_factor"] = Parameter(
                ("sequence", "target", "source")[: len(shape)],
                shape,
                forced=np.full(shape, declared[name].forced + 1),  # 1 where a link is absent
                scale=weights.posterior_std(),
            )
        return declared

    def default_priors(self, priors: Priors, sequences: Sequences) -> Priors:
        spreads = {f"{name}_spread": dist.HalfNormal(_SPREADS[name]) for name in self.shared}
        return priors | spreads | dict.fromkeys(self.names, dist.LogNormal(0.0, 1.0))

    def initial_values(self, starts: list[Params], sequences: Sequences) -> list[Params]:
        values = {f"{name}_spread": 0.5 for name in self.shared} | dict.fromkeys(self.names, 1.0)
        return [start | values for start in starts]

    def centre(self, raw: Params, free: Params, data: LinearData) -> tuple[Params, Any]:
        """Turn the non-centred values of the free factors into factors. See `Hierarchy`."""
        params = dict(raw)
        log_prior = jnp.zeros(())
        for name, factor in zip(self.shared, self.names, strict=True):
            common = raw[name].reshape(*raw[factor].shape[1:], -1).mean(axis=-1)
            weights = data.pooling.centring[name]
            spread = raw[f"{name}_spread"]
            values, densities = factors_of(raw[factor], common, spread, weights)
            params[factor] = jnp.where(free[factor], values, raw[factor])
            log_prior += jnp.where(free[factor], densities, 0).sum()
        return params, log_prior

    def prepare(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, shared: bool
    ) -> tuple[EventIndex, Data]:
        index, sequence_index = by_sequence.prepare(kernel, table)
        return index, Data(sequence_index, self._rows(sequences), self._centring(sequences))

    def shard(
        self, kernel: Kernel, table: EventTable, sequences: Sequences, count: int
    ) -> list[tuple[Any, Any]]:
        shards = [by_sequence.prepare(kernel, part) for part in divide_by_sequence(table, count)]
        indices = with_one_horizon([index for index, _ in shards])
        rows = self._rows(sequences)
        centring = self._centring(sequences)
        return [
            (index, Data(sequence_index, rows, centring))
            for index, (_, sequence_index) in zip(indices, shards, strict=True)
        ]

    def _applied(
        self,
        process: LinearProcess,
        params: Params,
        rows: Any,
        xp: ModuleType,
        rng: Generator | None,
    ) -> LinearProcess:
        """Apply the factors. A new sequence gets a draw from the population, or else its median."""

        def factors(name: str) -> Any:
            fitted = params[f"{name}_factor"][rows]
            logs = (
                0.0 if rng is None else params[f"{name}_spread"] * rng.standard_normal(fitted.shape)
            )
            return xp.where((rows < 0).reshape(-1, *[1] * (fitted.ndim - 1)), xp.exp(logs), fitted)

        baseline = factors("baseline")
        branching = process.branching * (factors("branching") if "branching" in self.shared else 1)
        return replace(process, branching=branching, baseline_factors=baseline)

    def log_likelihood(self, process: LinearProcess, params: Params, data: LinearData) -> Array:
        process = self._applied(process, params, data.pooling.rows, jnp, None)
        return by_sequence.log_likelihoods(process, data.events, data.pooling.sequences, 1).sum()

    def with_factors(
        self, sequences: Sequences, rng: Generator | None = None
    ) -> Callable[..., Any]:
        return partial(self._applied, rows=self._rows(sequences), xp=np, rng=rng)

    def _alone(self, params: Params, row: int, rng: Generator | None = None) -> Params:
        alone = {
            name: value
            for name, value in params.items()
            if not name.endswith(("_spread", "_factor"))
        }
        for name in self.shared:
            factor = np.take(params[f"{name}_factor"], row, axis=params["baseline_spread"].ndim - 1)
            if row < 0:
                noise = 0 * factor if rng is None else rng.standard_normal(factor.shape)
                factor = np.exp(noise.T * params[f"{name}_spread"].T).T
            alone[name] = (alone[name].T * factor.T).T
        return alone

    def for_sequence(self, params: Params, events: Events, rng: Generator | None = None) -> Params:
        """Return one sequence's parameters. Before a fit it is the first, or new if simulated."""
        if self.keys:
            row = self._rows(Sequences(events))[0]
        elif rng is None:
            row = 0
        else:
            row = -1
        return self._alone(params, int(row), rng)

    def groups(self, params: Params, sequences: Sequences) -> Iterator[tuple[Params, Sequences]]:
        pairs = zip(sequences, self._rows(sequences), strict=True)
        return (
            (self._alone(params, row), Sequences(events)) for events, row in pairs if len(events)
        )

    def by_link(
        self,
        links: Callable[..., Links],
        table: EventTable,
        sequences: Sequences,
        kernel: Kernel,
        space: ParameterSpace,
    ) -> Links:
        sources = SortedEvents(table).sources()
        index = by_sequence.SequenceIndex.of(table, sources, np.zeros(0, int))
        if weighted := self.weighs_events:
            slots = 1.0 + table.sequence * table.num_types + table.types
            table = table._replace(weights=np.outer(slots, np.ones(table.num_targets)))
        unpooled = links(table)
        _, begins_inside = table.onsets()
        counts = np.zeros((len(table.starts), table.num_types))
        np.add.at(counts, (table.sequence, table.types), begins_inside)
        pooled = gibbs.Data(
            sources,
            index,
            unpooled.covariates,
            unpooled.durations,
            {name: space.free(name) for name in self.names},
            counts,
            unpooled.data.weight[0].astype(np.int32) if weighted else None,
        )
        blocks = *unpooled.others.blocks, *gibbs.blocks(kernel, self.shared)
        others = Scheme(blocks, unpooled.others.data._replace(pooling=pooled))
        return unpooled._replace(others=others, factors=gibbs.factors)

    def log_prior_ratio(self, params: Params, data: LinearData) -> Any:
        return sum(gibbs.log_prior_ratio(name, params, data).sum() for name in self.shared)
