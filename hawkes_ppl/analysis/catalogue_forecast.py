"""A forecast of earthquakes: simulated catalogues, with their magnitudes and locations."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hawkes_ppl.analysis.forecast import Forecast, describe_counts
from hawkes_ppl.events.marks import coordinate_names
from hawkes_ppl.events.region import Region
from hawkes_ppl.events.write import write_csv
from hawkes_ppl.files import FilePath
from hawkes_ppl.models.capabilities.analyses import Seismicity
from hawkes_ppl.models.paths import Paths, joined

_CELLS = 50  # along a map's longer side
_MOST_CELLS = 5000  # along that side
_TOLERANCE = 1e-6  # of a magnitude


@dataclass(frozen=True, eq=False, repr=False)
class CatalogueForecast(Forecast):
    """The `Forecast` of `ETAS`. Each path is a catalogue of the events inside the region."""

    _paths: Paths = field(kw_only=True)
    _minimum: float = field(kw_only=True)
    _region: Region | None = field(kw_only=True)

    @classmethod
    def _of(cls, plain: Forecast, parts: list[Paths], seismicity: Seismicity) -> Self:
        paths = joined(parts)
        paths = paths.where(np.lexsort((paths.times, paths.path)))
        return cls(
            **vars(plain),
            _paths=paths,
            _minimum=seismicity.min_magnitude,
            _region=seismicity.region,
        )

    @property
    def catalogues(self) -> pd.DataFrame:
        """A row for each simulated event: its `catalogue`, time, magnitude and any location."""
        paths = self._paths
        table = pd.DataFrame({"catalogue": paths.path, "time": self.history.calendar(paths.times)})
        table["magnitude"] = paths.magnitudes
        if self._region:
            table[list(coordinate_names(self._region.geographic))] = paths.locations
        return table

    def _above(self, magnitude: float | None) -> Paths:
        magnitude = self._minimum if magnitude is None else magnitude
        if not magnitude >= self._minimum - _TOLERANCE:
            raise ValueError(
                f"The forecast has events from magnitude {self._minimum:g} upward, and none of "
                f"{magnitude!r}. Ask for larger ones, or fit with a lower min_magnitude."
            )
        return self._paths.where(np.asarray(self._paths.magnitudes) >= magnitude - _TOLERANCE)

    def probability(self, magnitude: float) -> float:
        """Return the probability of at least one event of this magnitude or more."""
        return len(np.unique(self._above(magnitude).path)) / len(self.exploded)

    def by_magnitude(
        self, magnitudes: ArrayLike | None = None, *, level: float = 0.9
    ) -> pd.DataFrame:
        """Summarise the count at or above each magnitude; by default m₀ and the next whole ones."""
        default = np.append(self._minimum, np.floor(self._minimum) + np.arange(1, 5))
        index = pd.Index(
            default if magnitudes is None else np.atleast_1d(magnitudes), name="magnitude"
        )
        counts = [
            np.bincount(self._above(magnitude).path, minlength=len(self.exploded))
            for magnitude in index
        ]
        return pd.DataFrame(describe_counts(np.column_stack(counts), level), index)

    def rate_map(
        self, *, cell: float | None = None, magnitude: float | None = None
    ) -> pd.DataFrame:
        """Return the expected count in each cell of a grid. Rows run north, and columns east.

        Args:
            cell: A cell's side, in the coordinates' unit. By default the longer side has 50.
            magnitude: Count only the events of this magnitude or more.
        """
        region = self._region
        if not region:
            raise ValueError("This forecast has no locations. Fit hp.ETAS(space=True).")
        low, high = region.bounds
        cell = np.max(high - low) / _CELLS if cell is None else cell
        if not np.max(high - low) / _MOST_CELLS <= cell < np.inf:
            raise ValueError(f"cell must be at least a 5,000th of the region's side, not {cell!r}.")
        num_cells = np.ceil((high - low) / cell - 1e-9)  # rounding must not add a cell
        x_edges = low[0] + cell * np.arange(num_cells[0] + 1)
        y_edges = low[1] + cell * np.arange(num_cells[1] + 1)
        x, y = region.unwrapped(self._above(magnitude).locations).T  # type: ignore[arg-type]
        counts, _, _ = np.histogram2d(x, y, bins=[x_edges, y_edges])
        x_name, y_name = coordinate_names(region.geographic)
        return pd.DataFrame(
            counts.T / len(self.exploded),
            index=pd.Index(y_edges[:-1] + cell / 2, name=y_name),
            columns=pd.Index(x_edges[:-1] + cell / 2, name=x_name),
        )

    def to_csep(self, path: FilePath, *, depth: float = 10.0) -> None:
        """Write the catalogues as CSV, for pyCSEP's `load_catalog_forecast`.

        The model has no depths, so every event gets `depth`, in km. Times are in UTC.
        """
        if not (self._region and self._region.geographic and self.history._clock.is_calendar):
            raise ValueError(
                "CSEP's format needs dates, longitudes and latitudes. Read the events with those, "
                "and fit hp.ETAS(space=True)."
            )
        events = self.catalogues
        times = pd.to_datetime(events["time"], utc=True).dt.strftime("%Y-%m-%dT%H:%M:%S.%f")
        table = pd.DataFrame(
            {
                "lon": events["longitude"],
                "lat": events["latitude"],
                "mag": events["magnitude"],
                "time_string": times,
                "depth": depth,
                "catalog_id": events["catalogue"],
                "event_id": events.index.astype(str),
            }
        )
        empty = pd.DataFrame({"catalog_id": np.flatnonzero(self.counts[:, 0] == 0)})
        write_csv(pd.concat([table, empty]).sort_values("catalog_id", kind="stable"), path)

    def _shown(self, level: float) -> str:
        table = self.by_magnitude(level=level).to_string(float_format="{:.4g}".format)
        return f"{super()._shown(level)}\n\nAt or above each magnitude:\n\n{table}"
