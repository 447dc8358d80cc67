"""`PooledHawkes`: related sequences that differ, and borrow strength from each other."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from jaxtyping import Array, Float, Int, PRNGKeyArray

from hawkes_ppl.errors import check_choice, listing
from hawkes_ppl.events import Events, Sequences
from hawkes_ppl.models.base import Model
from hawkes_ppl.models.causes import Causes
from hawkes_ppl.models.hawkes import pointwise
from hawkes_ppl.models.hawkes.baselines import Baseline
from hawkes_ppl.models.hawkes.mixture import Linear
from hawkes_ppl.models.hawkes.model import Hawkes
from hawkes_ppl.models.hawkes.pooled.hierarchy import Guess, factors_of
from hawkes_ppl.models.hawkes.pooled.identity import key_of, labels_of, rows_of
from hawkes_ppl.models.hawkes.scales import mean_rates
from hawkes_ppl.models.parameters import Parameter, Params
from hawkes_ppl.models.paths import Paths
from hawkes_ppl.numerics.sharding import divide_by_sequence, with_one_horizon


class Data(NamedTuple):
    """The events, and what the hierarchy needs."""

    events: pointwise.Data
    rows: Int[Any, " sequences"]  # of the factors; −1 for a sequence that was not fitted
    guesses: dict[str, Guess]


@dataclass(frozen=True, eq=False, repr=False)
class PooledHawkes(Model):
    """`Hawkes` for many related sequences, such as patients or trading days.

    The sequence s has the baseline `baseline[m]·baseline_factor[s, m]`. The factors are log-normal
    with the median 1, and their logarithms have the deviation `baseline_spread[m]`, which is
    learned. So a short sequence stays near the others, and a long one speaks for itself.

    Args:
        kernel, decay, baseline, mask: As for `Hawkes`.
        own_branching: Whether the branching has factors too: `branching_factor[s, m, i]`, with one
            `branching_spread`.
        sequences: What tells the sequences apart. A fit fills it in: with their names, where they
            have any.
        priors: NumPyro distributions by parameter name, in place of the defaults.
        fixed: Values to hold parameters at. NaN in an array leaves that entry free.

    >>> params = {"baseline": 1, "branching": 0, "decay": 1, "baseline_spread": 0.5}
    >>> params["baseline_factor"] = [[1.0], [3.0]]
    >>> hp.log_likelihood(PooledHawkes(), params, [hp.Events([], start=0, end=n) for n in (1, 2)])
    -7.0
    """

    kernel: Literal["exponential", "power-law"] = "exponential"
    decay: Literal["pair", "target", "shared"] = "pair"
    own_branching: bool = field(default=False, kw_only=True)
    baseline: Baseline | None = field(default=None, kw_only=True, compare=False)
    mask: Any = field(default=None, kw_only=True, compare=False)
    sequences: tuple[Hashable, ...] | None = field(
        default=None, kw_only=True, compare=False, repr=False
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("own_branching", self.own_branching, [True, False])
        object.__setattr__(self, "mask", self._plain.mask)
        if given := set(self._standardised()) & set(self.priors or {}):
            name = given.pop()
            spread = name.replace("factor", "spread")
            raise ValueError(
                f"The prior of {name} is the hierarchy. Give {spread} a prior instead."
            )

    @cached_property
    def _plain(self) -> Hawkes:
        return Hawkes(self.kernel, self.decay, baseline=self.baseline, mask=self.mask)

    @property
    def _own(self) -> tuple[str, ...]:
        return ("baseline", "branching")[: 1 + self.own_branching]

    def _bind(self, sequences: Sequences) -> Model:
        if len(sequences) < 2:
            raise ValueError(
                "Pooling needs several sequences. Pass a list of Events, or read them with "
                "sequence=; for one, use Hawkes."
            )
        names = pd.Index([e.name for e in sequences if e.name is not None], tupleize_cols=False)
        if names.has_duplicates:
            repeated = listing(names[names.duplicated()].unique())
            raise ValueError(f"Several sequences have the name {repeated}. Give each its own.")
        keys, plain = tuple(map(key_of, sequences)), self._plain._bind(sequences)
        if keys == self.sequences and plain is self._plain:
            return self
        return replace(self, sequences=keys, baseline=plain.baseline)  # type: ignore[attr-defined]

    def _fingerprint(self, sequences: Sequences) -> Any:
        return self._plain._fingerprint(sequences)

    def _recognise(self, sequences: Sequences) -> Sequences:
        keys = self._keys(sequences)
        pairs = zip(sequences, rows_of(keys, sequences), strict=True)
        return Sequences([e if row < 0 else e._replace(name=keys[row]) for e, row in pairs])

    def _keys(self, sequences: Sequences) -> tuple[Hashable, ...]:
        return self.sequences or tuple(map(key_of, sequences))

    def _sizes(self, shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, int]:
        return super()._sizes({n: s[n.endswith("_factor") :] for n, s in shapes.items()})

    def axis_labels(self, sequences: Sequences) -> dict[str, tuple[Any, ...]]:
        return self._plain.axis_labels(sequences) | {"sequence": labels_of(self._keys(sequences))}

    def _guesses(self, sequences: Sequences) -> dict[str, Guess]:
        size, rates = len(sequences.labels), mean_rates(sequences)
        counts = np.zeros((len(self._keys(sequences)) + 1, size))
        rows = rows_of(self._keys(sequences), sequences)[sequences.sequence]
        np.add.at(counts, (rows, sequences.types), sequences.scored)
        counts = counts[:-1]
        links = np.minimum(counts[:, :, None], counts[:, None]) / (6 * size)
        found = {"baseline": Guess(counts / 3, rates / 2), "branching": Guess(links, 0.5 / size)}
        return {name: found[name] for name in self._own}

    def parameters(self, sequences: Sequences) -> dict[str, Parameter]:
        declared, guesses = self._plain.parameters(sequences), self._guesses(sequences)
        for name, guess in guesses.items():
            shape = guess.information.shape
            axes = ("target",) * (name == "baseline")
            declared[f"{name}_spread"] = Parameter(axes, shape[1 : 1 + len(axes)])
            declared[f"{name}_factor"] = Parameter(
                ("sequence", "target", "source")[: len(shape)],
                shape,
                forced=np.full(shape, declared[name].forced + 1),  # 1 where a link is absent
                scale=guess.deviations(),
            )
        return declared

    def default_priors(self, sequences: Sequences) -> dict[str, dist.Distribution]:
        priors, spreads = self._plain.default_priors(sequences), {"baseline": 1.0, "branching": 0.5}
        priors |= {f"{name}_spread": dist.HalfNormal(spreads[name]) for name in self._own}
        return priors | dict.fromkeys(self._standardised(), dist.LogNormal(0.0, 1.0))

    def starts(self, sequences: Sequences, rng: np.random.Generator) -> list[Params]:
        own = {f"{name}_spread": 0.5 for name in self._own} | dict.fromkeys(
            self._standardised(), 1.0
        )
        return [start | own for start in self._plain.starts(sequences, rng)]

    def methods(self, sequences: Sequences) -> tuple[str, ...]:
        return ("nuts",)

    def _standardised(self) -> tuple[str, ...]:
        return tuple(f"{name}_factor" for name in self._own)

    def _hierarchy(self, raw: Params, data: Data) -> tuple[Params, Params]:
        values, densities = {}, {}
        for name, factor in zip(self._own, self._standardised(), strict=True):
            common = raw[name]
            if name == "baseline":
                common = common.reshape(len(common), -1).mean(axis=1)
            found = factors_of(raw[factor], common, raw[f"{name}_spread"], data.guesses[name])
            values[factor], densities[factor] = found
        return values, densities

    def _with_hierarchy(self, events: list[pointwise.Data], sequences: Sequences) -> list[Data]:
        rows, guesses = rows_of(self._keys(sequences), sequences), self._guesses(sequences)
        return [Data(part, rows, guesses) for part in events]

    def prepare(self, sequences: Sequences) -> Data:
        events = pointwise.prepare(self._plain._stream(sequences, "The likelihood"))
        return self._with_hierarchy([events], sequences)[0]

    def _parts(self, sequences: Sequences, count: int) -> list[Data]:
        streams = divide_by_sequence(self._plain._stream(sequences, "The likelihood"), count)
        events = [pointwise.prepare(stream) for stream in streams]
        pairs = zip(events, with_one_horizon([part.index for part in events]), strict=True)
        return self._with_hierarchy([x._replace(index=own) for x, own in pairs], sequences)

    def _factors(self, params: Params, name: str, rows: Any, xp: Any = np, rng: Any = None) -> Any:
        """A sequence that was not fitted gets a draw from the population, or else its median."""
        if name not in self._own:
            return 1.0
        factors = params[f"{name}_factor"][rows]
        logs = 0.0 if rng is None else params[f"{name}_spread"] * rng.standard_normal(factors.shape)
        return xp.where((rows < 0).reshape(-1, *[1] * (factors.ndim - 1)), xp.exp(logs), factors)

    def log_likelihood(self, params: Params, data: Data) -> Float[Array, ""]:
        linear = self._plain._linear(params, data.events.index)
        links = linear.branching * self._factors(params, "branching", data.rows, jnp)
        events = data.events._replace(factors=self._factors(params, "baseline", data.rows, jnp))
        kernel = self._plain._kernel
        return pointwise.by_sequence(kernel, linear._replace(branching=links), events, 1).sum()

    def _pointwise(self, sequences: Sequences, rng: Any = None) -> pointwise.Pointwise:
        plain = self._plain._pointwise(sequences, "The likelihood")
        rows = rows_of(self._keys(sequences), sequences)

        def linear(params: Params) -> Linear:
            links = params["branching"] * self._factors(params, "branching", rows, rng=rng)
            return plain.linear(params)._replace(branching=links)

        def factors(params: Params) -> np.ndarray:
            return self._factors(params, "baseline", rows, rng=rng)

        return plain._replace(linear=linear, factors=factors)

    def _log_likelihoods(self, draws: Params, sequences: Sequences) -> np.ndarray:
        return self._pointwise(sequences, np.random.default_rng(0)).log_likelihoods(draws)

    def _causes(self, sequences: Sequences) -> Causes:
        return self._pointwise(sequences).causes()

    def _row(self, events: Events) -> int:
        return int(rows_of(self.sequences, Sequences(events))[0]) if self.sequences else 0

    def _alone(self, params: Params, row: int, rng: Any = None) -> Params:
        """The parameters of `Hawkes` for one sequence."""
        alone = {n: x for n, x in params.items() if not n.endswith(("_spread", "_factor"))}
        lead = params["baseline_spread"].ndim - 1
        for name in self._own:
            factor = np.take(params[f"{name}_factor"], row, axis=lead)
            if row < 0:
                noise = 0 * factor if rng is None else rng.standard_normal(factor.shape)
                factor = np.exp(noise.T * params[f"{name}_spread"].T).T
            alone[name] = (alone[name].T * factor.T).T
        return alone

    def _for_sequence(self, params: Params, events: Events) -> tuple[Model, Params]:
        return self._plain, self._alone(params, self._row(events))

    def intensity(self, params: Params, events: Events, at: np.ndarray) -> np.ndarray:
        return self._plain.intensity(self._alone(params, self._row(events)), events, at)

    def compensator(self, params: Params, sequences: Sequences) -> Float[np.ndarray, " events"]:
        pairs = zip(sequences, rows_of(self._keys(sequences), sequences), strict=True)
        parts = [
            self._plain.compensator(self._alone(params, row), Sequences(events))
            for events, row in pairs
            if len(events)
        ]
        return np.concatenate([[], *parts])

    def _parents(self, params: Params, events: Events, key: PRNGKeyArray) -> np.ndarray:
        return self._plain._parents(self._alone(params, self._row(events)), events, key)

    def simulate(
        self, params: Params, window: Events, rng: np.random.Generator, method: Any, max_events: int
    ) -> Events:
        own = self._alone(params, self._row(window) if self.sequences else -1, rng)
        return self._plain.simulate(own, window, rng, method, max_events)

    def _simulate_paths(
        self,
        draws: Params,
        window: Events,
        rng: np.random.Generator,
        max_events: int,
        **options: Any,
    ) -> Paths:
        own = self._alone(draws, self._row(window), rng)
        return self._plain._simulate_paths(own, window, rng, max_events)

    def memory(self, params: Params) -> float:
        return self._plain.memory(params)

    def influence(self, params: Params, lags: np.ndarray) -> np.ndarray:
        return self._plain.influence(params, lags)

    def branching(self, params: Params) -> Float[np.ndarray, "target source"]:
        return params["branching"]

    def _links(self, params: Params) -> tuple[np.ndarray, np.ndarray]:
        return self._plain._links(params)

    def _notes(self, params: Params, sequences: Sequences) -> list[str]:
        return self._plain._notes(params, sequences)
