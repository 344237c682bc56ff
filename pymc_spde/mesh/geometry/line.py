"""An interval, and a circle: an interval whose last knot is its first again."""

from collections.abc import Sequence

import numpy as np
import shapely

from pymc_spde.mesh.geometry.locate import locate_on_line
from pymc_spde.mesh.geometry.pieces import Pieces
from pymc_spde.mesh.geometry.space import Region, Space


class Line(Space):
    """What the two share. A point is one number, and a region is a (start, end) pair."""

    axis_names = ("x",)

    def _find(self, xy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return locate_on_line(self.nodes[:, 0], xy[:, 0], self.period)

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        return self.nodes[:, 0], np.arange(len(self.nodes))

    def polygon(self, region: object, name: str) -> shapely.Geometry:
        raise ValueError(f"On a line, give the {name} as one True or False per segment.")

    def region(self, region: object, name: str) -> Region:
        if not self.is_one_region(region):
            raise ValueError(f"On a line, `{name}` is one (start, end) pair.")
        return self.regions(region)[0]

    def regions(self, regions: object) -> Sequence[Region]:
        advice = "On a line, a region is a (start, end) pair of finite numbers with start < end."
        try:
            pairs = np.array(regions, dtype=float, ndmin=2)
        except (TypeError, ValueError) as error:
            raise TypeError(advice) from error
        if pairs.ndim != 2 or pairs.shape[1] != 2:
            raise ValueError(f"{advice} Got an array of shape {pairs.shape}.")
        lengths = np.diff(pairs)[:, 0]
        wrong = ~(np.isfinite(lengths) & (lengths > 0))
        if self.period is not None:
            wrong |= lengths > self.period * (1 + 1e-12)
            advice += " On a circle it spans one period at most, and may run past the period's end."
        if wrong.any():
            raise ValueError(f"{advice} Rows {np.flatnonzero(wrong)[:10].tolist()} are not.")
        return list(pairs)

    def _between(self, pair: np.ndarray) -> Pieces:
        ends = self.corners()[..., 0]
        along = np.clip((pair - ends[:, :1]) / np.diff(ends), 0, 1)
        cells = np.flatnonzero(along[:, 0] != along[:, 1])
        return Pieces(cells, np.stack([1 - along[cells], along[cells]], axis=2))


class Interval(Line):
    """A line with two ends."""

    kind = "interval"

    def gaps_to_boundary(self, xy: np.ndarray) -> np.ndarray:
        return np.abs(xy - self.nodes[[0, -1], 0]).min(axis=1)

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        return [self._between(np.asarray(pair)) for pair in regions]

    def size_of(self, region: Region) -> float:
        return region[1] - region[0]

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        return (xy[:, 0] >= region[0]) & (xy[:, 0] <= region[1])


class Circle(Line):
    """A line on which points wrap around. Its last cell runs on past the period's end."""

    kind = "circle"
    period: float

    def __init__(self, nodes: np.ndarray, cells: np.ndarray, period: float) -> None:
        super().__init__(nodes, cells)
        self.period, self.radius, self._start = period, period / (2 * np.pi), self.nodes[0, 0]

    def _extent(self) -> list[str]:
        return [f"period {self.period:g}"]

    def coordinates_of(self, positions: np.ndarray) -> np.ndarray:
        return self._start + (positions - self._start) % self.period

    def corners(self, cells: slice | np.ndarray = slice(None)) -> np.ndarray:
        corners = super().corners(cells)
        corners[self.cells[cells, 1] == 0, 1] += self.period
        return corners

    def in_order(self) -> tuple[np.ndarray, np.ndarray]:
        x, order = super().in_order()
        return np.append(x, self._start + self.period), np.append(order, 0)

    @property
    def bounds(self) -> np.ndarray:
        return np.array([[self._start], [self._start + self.period]])

    def clip(self, regions: Sequence[Region]) -> list[Pieces]:
        firsts = [pair - (pair[0] - self._start) // self.period * self.period for pair in regions]
        return [Pieces.joined([self._between(p), self._between(p - self.period)]) for p in firsts]

    def covers(self, region: Region, xy: np.ndarray) -> np.ndarray:
        return (xy[:, 0] - region[0]) % self.period <= region[1] - region[0]
