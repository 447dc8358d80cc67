"""The background's density in space: uniform, plus a learned mixture of normal distributions.

A component is a row (weight, x, y, and the entries xx, xy, yy of its covariance), in the plane that
`Region.offsets` lays around the region's centre. Its weight is its share of the background events,
divided by its mass inside the region. The uniform density has the remaining share.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from hawkes_ppl.events.region import Locations, Region

Components = Float[np.ndarray, "component 6"]

_NUM_COLUMNS = 6
_NO_COMPONENTS = np.zeros((0, _NUM_COLUMNS))
_SIZES = (1, 2, 4, 8, 16, 32)
_STEPS = 60  # of EM
_MOST_EVENTS = 8000  # to learn from
_PRIOR_EVENTS = 2.0  # of a wide covariance, and of the uniform density


def as_components(rows: ArrayLike | None) -> Components:
    """Return components as an array. In a list, an empty one has lost its columns."""
    return _NO_COMPONENTS if rows is None else np.reshape(rows, (-1, _NUM_COLUMNS))


def _plane(region: Region, locations: np.ndarray) -> np.ndarray:
    return region.offsets(region.bounds.mean(axis=0), locations)


def _placed(region: Region, components: Components, normal: np.ndarray) -> np.ndarray:
    """Map standard normal points to locations, by components that broadcast against them."""
    xx, xy, yy = np.moveaxis(components[..., 3:], -1, 0)
    first = normal[..., 0] / np.sqrt(xx)
    second = normal[..., 1] * np.sqrt(yy - xy**2 / xx)
    offsets = components[..., 1:3] + np.stack([xx * first, xy * first + second], axis=-1)
    return region.displaced(region.bounds.mean(axis=0), offsets)


def _masses(region: Region, components: Components) -> Float[np.ndarray, " component"]:
    """Return each component's mass inside the region, to about 10⁻³, from a Fibonacci lattice."""
    count = 10_946
    radius = np.sqrt(-2 * np.log((np.arange(count) + 0.5) / count))
    angle = np.pi * (3 - np.sqrt(5)) * np.arange(count)
    normal = radius[:, None] * np.column_stack([np.cos(angle), np.sin(angle)])
    inside = region.contains(_placed(region, components[:, None], normal))
    return np.maximum(inside.mean(axis=1), 1e-3)


def _normal_densities(components: Components, points: np.ndarray) -> np.ndarray:
    _, x, y, xx, xy, yy = components.T[..., None]
    x = points[:, 0] - x
    y = points[:, 1] - y
    determinant = xx * yy - xy**2
    distance = (yy * x**2 - 2 * xy * x * y + xx * y**2) / determinant
    return np.exp(-np.minimum(distance, 1000) / 2) / (2 * np.pi * np.sqrt(determinant))


class BackgroundMap(NamedTuple):
    """The density in a region. With no components it is uniform."""

    region: Region
    components: Components = _NO_COMPONENTS

    def density(self, locations: Locations) -> Float[np.ndarray, " events"]:
        """Return the density at some locations inside the region."""
        region = self.region
        if not len(self.components):
            return np.full(len(locations), 1 / region.area)
        weights = self.components[:, 0]
        uniform = max(1 - weights @ _masses(region, self.components), 0) / region.area
        return uniform + weights @ _normal_densities(self.components, _plane(region, locations))

    def sample(self, rng: np.random.Generator, count: int) -> Float[np.ndarray, "count 2"]:
        """Draw the locations of background events."""
        region = self.region
        shares = self.components[:, 0] * _masses(region, self.components)
        chosen = np.cumsum(shares).searchsorted(rng.random(count))
        locations = np.empty((count, 2))
        pending = np.arange(count)
        while len(pending):
            locations[pending] = region.in_bounds(rng.random((len(pending), 2)))
            from_mixture = pending[chosen[pending] < len(self.components)]
            normal = rng.standard_normal((len(from_mixture), 2))
            locations[from_mixture] = _placed(region, self.components[chosen[from_mixture]], normal)
            pending = pending[~region.contains(locations[pending])]
        return locations


def _seeded(points: np.ndarray, weights: np.ndarray, size: int, spread: float) -> Components:
    """Place components as k-means++ does, with a fixed seed."""
    rng = np.random.default_rng(size)
    distances = np.full(len(points), 4 * spread)
    rows = []
    for _ in range(size):
        odds = weights * distances + 1e-300
        centre = points[rng.choice(len(points), p=odds / odds.sum())]
        distances = np.minimum(distances, np.square(points - centre).sum(axis=1))
        rows.append([0.8 / size, *centre, spread, 0, spread])
    return np.array(rows)


def _by_em(
    region: Region, points: np.ndarray, expected: float, triggered: np.ndarray, size: int
) -> tuple[Components, float]:
    """Maximise Σ log(background + triggered) − expected, and return the components with that."""
    spread = region.area / (40 * size)
    uniform = 0.2
    components = _seeded(points, expected / (expected + region.area * triggered), size, spread)
    powers = np.column_stack([points, points[:, [0, 0, 1]] * points[:, [0, 1, 1]]])
    for _ in range(_STEPS):
        parts = expected * components[:, :1] * _normal_densities(components, points)
        rest = expected * uniform / region.area
        inverse = 1 / (parts.sum(axis=0) + rest + triggered)
        counts = parts @ inverse + 1e-9
        spare = rest * inverse.sum() + _PRIOR_EVENTS
        moments = (parts * inverse) @ powers / counts[:, None]
        means = moments[:, :2]
        expected = counts.sum() + spare
        scatter = counts[:, None] * (moments[:, 2:] - means[:, [0, 0, 1]] * means[:, [0, 1, 1]])
        scatter += _PRIOR_EVENTS * spread * np.array([1, 0, 1]) / 10
        covariances = scatter / (counts[:, None] + _PRIOR_EVENTS)
        uniform = spare / expected
        components = np.column_stack([counts / expected, means, covariances])
    components[:, 0] /= _masses(region, components)
    rates = components[:, 0] @ _normal_densities(components, points) + uniform / region.area
    return components, np.log(expected * rates + triggered).sum() - expected


def learn(
    region: Region, locations: np.ndarray, expected: float, triggered: np.ndarray
) -> BackgroundMap:
    """Fit the mixture by EM, with as many components as Schwarz's criterion supports.

    Args:
        expected: The expected number of background events.
        triggered: The intensity that earlier events add at each event, times the windows' length.
    """
    step = -(-len(locations) // _MOST_EVENTS)
    points = _plane(region, locations[::step])
    triggered = triggered[::step] / step
    expected = max(expected / step, 1)
    best = _NO_COMPONENTS
    failures = 0
    highest = np.log(expected / region.area + triggered).sum() - expected
    for size in _SIZES:
        components, value = _by_em(region, points, expected, triggered, size)
        value -= 3 * size * np.log(max(expected, 10))
        if value > highest:
            best = components
            highest = value
            failures = 0
        else:
            failures += 1
        if failures > (1 if len(best) else 2):
            break
    return BackgroundMap(region, best)
