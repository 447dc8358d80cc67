"""Distances between events: in the plane, or the chord in km on the Earth."""

import numpy as np
from jaxtyping import Float
from numpy.random import Generator

from hawkes_ppl.events.region import Locations, Region
from hawkes_ppl.numerics.elementary import Values

_MOST_NEIGHBOURS = 2000


def positions_of(region: Region, locations: Locations) -> Float[np.ndarray, "3 events"]:
    """Return points with the locations' distances. They are centred, so float32 can hold them."""
    centre = region.embed(region.bounds.mean(axis=0))
    return (region.embed(locations) - centre).T


def squared_distance(first: Values, second: Values) -> Values:
    """Return the squared distances between positions, whose leading axis is the coordinate."""
    return sum((first[axis] - second[axis]) ** 2 for axis in range(3))


def squared_spacing(region: Region, locations: Locations | None) -> float:
    """Return the median squared distance from an event to the nearest other location."""
    from scipy.spatial import KDTree

    if locations is None or len(places := np.unique(locations, axis=0)) < 2:
        return region.area / 1000
    points = region.embed(places)
    stride = -(-len(points) // _MOST_NEIGHBOURS)
    distances, _ = KDTree(points).query(points[::stride], [2])
    return float(np.median(distances) ** 2)


def scatter(
    rng: Generator, region: Region, origins: Locations, squared: Float[np.ndarray, " events"]
) -> Locations:
    """Draw a location at a squared distance from each origin, in a uniform direction."""
    angle = rng.uniform(0, 2 * np.pi, len(origins))
    directions = np.column_stack([np.cos(angle), np.sin(angle)])
    return region.displaced(origins, np.sqrt(squared)[:, None] * directions)
