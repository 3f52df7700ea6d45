"""The box of parameters, and the map between users' units and the unit cube."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

_SLACK = 1e-6  # of a range: what rounding in a table may put outside it


@dataclass(frozen=True)
class Space:
    """Parameter names and ranges. A `log` parameter is uniform in its logarithm."""

    names: tuple[str, ...]
    lower: tuple[float, ...]
    upper: tuple[float, ...]
    log: tuple[bool, ...]

    @classmethod
    def from_dict(cls, ranges: dict[str, Any]) -> Self:
        """Build from the lists that `dataclasses.asdict` gives."""
        return cls(*(tuple(ranges[key]) for key in ("names", "lower", "upper", "log")))

    def __len__(self) -> int:
        return len(self.names)

    def row(self, values: dict[str, float]) -> np.ndarray:
        return np.array([values[name] for name in self.names])

    def to_unit(self, values: np.ndarray) -> np.ndarray:
        """Map (..., d) values in users' units to the unit cube."""
        lower, upper = self._linear(self.lower), self._linear(self.upper)
        return (self._linear(values) - lower) / (upper - lower)

    def from_unit(self, points: np.ndarray) -> np.ndarray:
        """Map (..., d) points of the unit cube to users' units."""
        lower, upper = self._linear(self.lower), self._linear(self.upper)
        values = lower + np.asarray(points) * (upper - lower)
        values[..., self.log] = np.exp(values[..., self.log])
        return np.clip(values, self.lower, self.upper)  # rounding can overshoot an end by one digit

    def outside(self, values: np.ndarray) -> np.ndarray:
        """Which of the (..., d) values are not in their range."""
        with np.errstate(invalid="ignore", divide="ignore"):
            unit = self.to_unit(values)
        return ~((unit >= -_SLACK) & (unit <= 1 + _SLACK))

    def _linear(self, values: Any) -> np.ndarray:
        linear = np.array(values, dtype=float)
        linear[..., self.log] = np.log(linear[..., self.log])
        return linear
