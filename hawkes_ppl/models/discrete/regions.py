"""How regions, which are the types, pass cases on: link by link, or by how near they are."""

from types import ModuleType

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from hawkes_ppl.errors import listing
from hawkes_ppl.events.labels import Labels
from hawkes_ppl.models.parameters import Params
from hawkes_ppl.numerics.arrays import EitherArray

WITHIN = "within"
FROM_NEIGHBOURS = "from_neighbours"
FROM_ELSEWHERE = "from_elsewhere"
LINKS = ("branching", WITHIN, FROM_NEIGHBOURS, FROM_ELSEWHERE)
TYPICAL = "typical_within"  # the prior median of the regions' own ratios, and the unit of all links

Adjacency = Bool[np.ndarray, "target source"]


def _as_text(name: object) -> str:
    """Spell a name so that a code matches itself as a number, which has lost its leading zeros."""
    text = str(name).strip()
    return text.lstrip("0") if text.isdigit() else text


def _places(names: pd.Index, labels: Labels, argument: str) -> np.ndarray:
    """Return where each type stands among some names."""
    texts = list(map(_as_text, names.tolist()))
    place_of = {text: place for place, text in enumerate(texts)}
    if twice := [text for place, text in enumerate(texts) if place_of[text] != place]:
        raise ValueError(f"{argument} names {listing(twice)} twice. Keep one.")
    places = np.array([place_of.get(_as_text(label), -1) for label in labels], int)
    if (places < 0).any():
        lacking = [label for label, place in zip(labels, places, strict=True) if place < 0]
        raise ValueError(
            f"{argument} has no entry for {listing(lacking)}. It names {listing(names)}. Index it "
            "by the types' labels, as pd.read_csv(file, index_col=0) does."
        )
    return places


def population_of(population: object, labels: Labels) -> Float[np.ndarray, " type"]:
    """Return each type's population, or 1 for all if there are none."""
    if population is None:
        return np.ones(len(labels))
    if isinstance(population, pd.Series | dict):
        by_name = pd.Series(population)
        population = by_name.to_numpy()[_places(by_name.index, labels, "population")]
    values = np.asarray(pd.to_numeric(np.ravel(np.asarray(population)), errors="coerce"), float)
    if len(values) != len(labels):
        raise ValueError(
            f"population must have a positive number for each of the {len(labels)} types: a "
            "Series by their labels, or a list in the order of events.labels."
        )
    if wrong := [label for label, x in zip(labels, values, strict=True) if not 0 < x < np.inf]:
        raise ValueError(f"population must have a positive number for {listing(wrong)}.")
    return values


def adjacency_of(neighbours: object, labels: Labels) -> Adjacency:
    """Return which regions are neighbours: those whose entry is 1 or True."""
    if isinstance(neighbours, pd.DataFrame):
        rows = _places(neighbours.index, labels, "The index of neighbours")
        columns = _places(neighbours.columns, labels, "The columns of neighbours")
        neighbours = neighbours.to_numpy()[np.ix_(rows, columns)]
    matrix = np.asarray(neighbours)
    values = np.asarray(pd.to_numeric(matrix.ravel(), errors="coerce"), float)
    is_whole = np.all((values >= 0) & (values == np.round(values)))
    if matrix.shape != (len(labels), len(labels)) or not is_whole:
        raise ValueError(
            f"neighbours must be a table with a row and a column for each of the {len(labels)} "
            "types. Adjacent regions have 1 or True, and others 0 or the number of borders between "
            "them."
        )
    return (values.reshape(matrix.shape) == 1) & ~np.eye(len(labels), dtype=bool)


def passed_on(
    params: Params,
    infectious: Float[EitherArray, "... rows source"],
    adjacency: Float[EitherArray, "target source"] | None,
    xp: ModuleType,
) -> Float[EitherArray, "... rows target"]:
    """Return Σ_source branching[target, source]·infectious[source]."""
    if "branching" in params:
        return xp.matmul(infectious, params["branching"].mT)
    cases = params[WITHIN][..., None, :] * infectious
    elsewhere = infectious.sum(axis=-1, keepdims=True) - infectious
    if adjacency is not None:
        nearby = xp.matmul(infectious, adjacency.T)
        cases += params[FROM_NEIGHBOURS][..., None, :] * nearby
        elsewhere -= nearby
    return cases + params[FROM_ELSEWHERE][..., None, :] * elsewhere


def as_matrix(
    params: Params, adjacency: Adjacency | None
) -> Float[np.ndarray, "... target source"]:
    """Return the branching matrix."""
    if "branching" in params:
        return np.asarray(params["branching"])
    between = params[FROM_ELSEWHERE][..., None]
    if adjacency is not None:
        between = np.where(adjacency, params[FROM_NEIGHBOURS][..., None], between)
    return np.where(np.eye(params[WITHIN].shape[-1]), params[WITHIN][..., None], between)
