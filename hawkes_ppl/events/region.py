"""`Region`: a box or a polygon in the plane or on the Earth, with the geometry that goes with it.

On the Earth, edges are straight in longitude and latitude, and a distance is the chord in km. The
area within a chord r is exactly π·r², as in the plane, so a density of r² is normalised on both.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

Locations = Float[np.ndarray, "*points 2"]

RADIUS = 6371.0  # km
_LONGEST_EDGE = 10.0  # degrees, beyond which an edge is cut into pieces


def _on_the_sphere(locations: Locations) -> Float[np.ndarray, "*points 3"]:
    longitude, latitude = np.radians(np.moveaxis(locations, -1, 0))
    ring = np.cos(latitude)
    return np.stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)], -1)


def _east_and_north(locations: Locations) -> Float[np.ndarray, "*points 2 3"]:
    east = _on_the_sphere(locations * [1, 0] + [90, 0])
    return np.stack([east, np.cross(_on_the_sphere(locations), east)], axis=-2)


def as_numbers(region: Any) -> tuple[Any, ...]:
    """Convert a user's region to a box (west, east, south, north), or to a polygon's vertices."""
    if hasattr(region, "geom_type"):
        if region.geom_type != "Polygon" or region.interiors:
            raise ValueError("A region must be one polygon without holes. Pass its exterior.")
        region = np.array(region.exterior.coords)[:, :2]
    try:
        values = np.array(region, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if np.isfinite(values).all() and values.shape in ((4,), (2, 2)):
        return tuple(values.ravel().tolist())
    if np.isfinite(values).all() and values.shape[1:] == (2,) and len(values) > 2:
        return tuple(map(tuple, values.tolist()))
    raise ValueError(
        "region must be a box (west, east, south, north), or a polygon: a list of its vertices, "
        "each (longitude, latitude) or (x, y)."
    )


def box_around(locations: Locations, geographic: bool) -> tuple[float, ...]:
    """Return the smallest box that holds some locations. It may cross the date line."""
    west, south = locations.min(axis=0)
    east, north = locations.max(axis=0)
    if geographic and east - west > 180:
        around = locations[np.argsort(locations[:, 0] % 360), 0]
        widest = np.argmax((np.roll(around, -1) - around) % 360)
        west = around[(widest + 1) % len(around)]
        east = around[widest]
    return float(west), float(east), float(south), float(north)


@dataclass(frozen=True, eq=False)
class Region:
    """A polygon whose vertices run counter-clockwise, and whose longitudes do not wrap."""

    vertices: Locations
    geographic: bool

    @classmethod
    def of(cls, numbers: tuple[Any, ...], geographic: bool) -> "Region":
        """Build the region from what `as_numbers` gives."""
        import shapely

        vertices = np.array(numbers)
        if vertices.ndim == 1:
            west, east, south, north = numbers
            if geographic and east < west:  # across the date line
                east += 360
            if not (west < east and south < north):
                raise ValueError(
                    f"The box {numbers} has no area: a box is (west, east, south, north). If all "
                    "events lie at one place or on one line, fit them with space=False."
                )
            vertices = np.array([(west, south), (east, south), (east, north), (west, north)])
        elif geographic:
            vertices[:, 0] = np.unwrap(vertices[:, 0], period=360)
        if geographic and np.abs(vertices[:, 1]).max() > 90:
            raise ValueError(
                "The region has a latitude beyond ±90. A box is (west, east, south, north), and a "
                "vertex is (longitude, latitude)."
            )
        polygon = shapely.Polygon(vertices)
        if not polygon.is_valid:
            raise ValueError(
                f"The region is no simple polygon ({shapely.is_valid_reason(polygon)}). List its "
                "vertices in their order along the border."
            )
        border = polygon.exterior if polygon.exterior.is_ccw else polygon.exterior.reverse()
        border = shapely.remove_repeated_points(border)
        border = border.segmentize(_LONGEST_EDGE) if geographic else border
        return cls(np.array(border.coords)[:-1], geographic)

    @property
    def bounds(self) -> Float[np.ndarray, "side 2"]:
        """The lower left corner and the upper right one."""
        return np.stack([self.vertices.min(axis=0), self.vertices.max(axis=0)])

    @property
    def edges(self) -> Float[np.ndarray, "end edges 2"]:
        """Each edge's two ends."""
        return np.stack([self.vertices, np.roll(self.vertices, -1, axis=0)])

    @cached_property
    def area(self) -> float:
        """In square km on the Earth. It is −∮ y dx, where y is there the sine of the latitude."""
        ends = self.edges if self.geographic else self.edges - self.bounds[0]
        width, rise = (ends[1] - ends[0]).T
        height = ends[..., 1].mean(axis=0)
        if self.geographic:
            width = np.radians(width)
            height = np.sin(np.radians(height)) * np.sinc(rise / 360)
        return float(-width @ height * (RADIUS**2 if self.geographic else 1))

    def unwrapped(self, locations: Locations) -> Locations:
        """Move each longitude by whole turns, to where it is nearest to the region."""
        if not self.geographic:
            return locations
        turns = np.round((self.bounds[:, 0].mean() - locations[..., 0]) / 360)
        return np.stack([locations[..., 0] + 360 * turns, locations[..., 1]], axis=-1)

    def contains(self, locations: Locations) -> Bool[np.ndarray, "*points"]:
        """Return which locations lie inside the region or on its border."""
        import shapely

        x, y = np.moveaxis(self.unwrapped(locations), -1, 0)
        return shapely.intersects_xy(shapely.Polygon(self.vertices), x, y)

    def embed(self, locations: Locations) -> Float[np.ndarray, "*points 3"]:
        """Return points in space, whose distances are those of the locations."""
        if self.geographic:
            return RADIUS * _on_the_sphere(locations)
        return np.concatenate([locations, 0 * locations[..., :1]], axis=-1)

    def offsets(self, origin: Locations, locations: Locations) -> Locations:
        """Project onto the plane around an origin, by Lambert's azimuthal equal-area projection."""
        if not self.geographic:
            return locations - origin
        points = _on_the_sphere(locations)
        cosine = np.sum(points * _on_the_sphere(origin), axis=-1, keepdims=True)
        along = np.sum(_east_and_north(origin) * points[..., None, :], axis=-1)
        return RADIUS * along * np.sqrt(2 / np.maximum(1 + cosine, 1e-300))

    def displaced(self, origin: Locations, offsets: Locations) -> Locations:
        """Invert `offsets`. What lies beyond the Earth's diameter lands on the antipode."""
        if not self.geographic:
            return origin + offsets
        squared = np.minimum(np.square(offsets / RADIUS).sum(axis=-1, keepdims=True), 4)
        along = np.sum(_east_and_north(origin) * offsets[..., None], axis=-2) / RADIUS
        points = _on_the_sphere(origin) * (1 - squared / 2) + along * np.sqrt(1 - squared / 4)
        x, y, z = np.moveaxis(points, -1, 0)
        return np.degrees(np.stack([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))], axis=-1))

    def in_bounds(self, uniform: Locations) -> Locations:
        """Map points of the unit square to the bounding box, evenly by area."""
        low, high = self.bounds
        x, y = (low + uniform * (high - low)).T
        if self.geographic:
            bottom, top = np.sin(np.radians([low[1], high[1]]))
            y = np.degrees(np.arcsin(bottom + uniform[:, 1] * (top - bottom)))
            x = np.where(x > 180, x - 360, x)
        return np.column_stack([x, y])
