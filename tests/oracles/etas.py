"""ETAS written from its definition: double sums, and quadrature over a box."""

import numpy as np

import hawkes_ppl as hp

TIME = {"mu": 0.4, "K": 0.03, "alpha": 1.2, "c": 0.02, "p": 1.2, "b": 1.0}
SPACE = TIME | {"D": 0.5, "q": 1.7, "gamma": 0.8}
RADIUS = 6371.0


def omori_integral(params, lag):
    c = params["c"]
    p = params["p"]
    lag = np.maximum(lag, 0)
    return np.log1p(lag / c) if p == 1 else ((lag + c) ** (1 - p) - c ** (1 - p)) / (1 - p)


def squared_distances(first, second, geographic):
    """On the Earth, of the chord, by the haversine formula."""
    if not geographic:
        return np.square(first - second).sum(axis=-1)
    (x0, y0), (x1, y1) = (np.radians(np.moveaxis(places, -1, 0)) for places in (first, second))
    haversine = np.sin((y1 - y0) / 2) ** 2 + np.cos(y0) * np.cos(y1) * np.sin((x1 - x0) / 2) ** 2
    return 4 * RADIUS**2 * haversine


def spatial_density(params, squared, excess):
    sigma = params["D"] * np.exp(params["gamma"] * excess)
    return (params["q"] - 1) / (np.pi * sigma) * (1 + squared / sigma) ** -params["q"]


def _crowded(low, high, centre):
    """Gauss-Legendre panels that shrink geometrically toward a point."""
    steps = (high - low) * 2.0 ** -np.arange(20)
    edges = np.unique(np.clip(np.r_[low, high, centre - steps, centre + steps], low, high))
    (nodes, weights) = np.polynomial.legendre.leggauss(8)
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def over_box(function, box, centre, geographic):
    """Integrate a function of the location, whose peak is at `centre`."""
    west, east, south, north = box
    if geographic:
        east = west + (east - west) % 360
        centre = (west + (centre[0] - west + 90) % 360 - 90, centre[1])
    (x, dx) = _crowded(west, east, centre[0])
    (y, dy) = _crowded(south, north, centre[1])
    dy = dy * np.cos(np.radians(y)) * np.radians(RADIUS) ** 2 if geographic else dy
    return dy @ function(np.stack(np.meshgrid(x, y), axis=-1)) @ dx


def shares_inside(params, events, boxes, minimum):
    """The share of each event's spatial kernel inside a region that is a union of boxes."""

    def share(place, excess):
        def density(at):
            return spatial_density(params, squared_distances(at, place, events.geographic), excess)

        return sum(over_box(density, box, place, events.geographic) for box in boxes)

    return np.array(list(map(share, events.locations, events.magnitudes - minimum)))


def pair_rates(params, events, minimum=3.0):
    """What each event adds to each later one's intensity, [child, parent]."""
    excess = events.magnitudes - minimum
    lag = events.times[:, None] - events.times
    rates = (
        params["K"] * np.exp(params["alpha"] * excess) * (abs(lag) + params["c"]) ** -params["p"]
    )
    if "D" in params:
        squared = squared_distances(events.locations[:, None], events.locations, events.geographic)
        rates = rates * spatial_density(params, squared, excess)
    return rates * (lag > 0)


def area_of(boxes, geographic):
    return sum(over_box(lambda at: 1 + 0 * at[..., 0], x, x[::2], geographic) for x in boxes)


def background_rate(params, at):
    """`mu` is a number or, with `breaks`, the rates before, between and after those times."""
    later = np.reshape(at, (-1, 1)) >= np.array(params.get("breaks", []))
    return np.atleast_1d(params["mu"])[later.sum(axis=1)]


def background_integral(params, start, at):
    borders = np.r_[-np.inf, params.get("breaks", []), np.inf]
    overlaps = np.diff(np.clip(borders, start, np.reshape(at, (-1, 1))), axis=1)
    return overlaps @ np.atleast_1d(params["mu"])


def compensator(params, events, at, boxes=(), minimum=3.0):
    children = params["K"] * np.exp(params["alpha"] * (events.magnitudes - minimum))
    children = children * (shares_inside(params, events, boxes, minimum) if boxes else 1)
    masses = omori_integral(params, np.reshape(at, (-1, 1)) - events.times)
    return background_integral(params, events.start, at) + masses @ children


def log_likelihood(params, events, boxes=(), scored=..., start=None, minimum=3.0):
    area = area_of(boxes, events.geographic) if boxes else 1
    background = background_rate(params, events.times) / area
    rates = background + pair_rates(params, events, minimum).sum(axis=1)
    window = [events.start if start is None else start, events.end]
    spent = np.diff(compensator(params, events, window, boxes, minimum)).item()
    return np.log(rates[scored]).sum() - spent


def scattered(count, box=None, geographic=False, seed=0):
    """Clustered events with some ties, which no simulator of the package made."""
    rng = np.random.default_rng(seed)
    cluster = rng.integers(count // 5, size=count)
    times = rng.uniform(0, 90, count)[cluster] + rng.exponential(size=count).round(2) ** 2 % 10
    marks = {"magnitudes": (3 + rng.exponential(0.5, count)).round(1)}
    if box:
        west, east, south, north = box
        unit = (rng.random((count, 2))[cluster] + rng.normal(0, 0.02, (count, 2))) % 1
        x, y = (unit * [(east - west) % 360, north - south] + [west, south]).T
        x = (x + 180) % 360 - 180 if geographic else x
        marks |= {"locations": np.column_stack([x, y]), "geographic": geographic}
    return hp.Events(times, start=0, end=100, **marks)
