"""A scale on which a skewed or long-tailed metric is nearer to Gaussian: Johnson's arcsinh."""

from dataclasses import dataclass

import numpy as np

_LEAST_GAIN = 7.0  # in log-likelihood; Gaussian runs gain that much less than once in a thousand
_WIDTHS = np.geomspace(0.3, 3, 6)  # of the quartiles' distance. Narrower would spread out a heap at zero


@dataclass(frozen=True)
class Warp:
    """Linear within `width` of `centre`, and logarithmic far from it. No width means no warp."""

    centre: float = 0.0
    width: float | None = None

    def __bool__(self) -> bool:
        return self.width is not None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return values if self.width is None else np.arcsinh((values - self.centre) / self.width)

    def inverse(self, warped: np.ndarray) -> np.ndarray:
        """Held short of overflow, far beyond any run."""
        return warped if self.width is None else self.centre + self.width * np.sinh(warped.clip(-50, 50))

    def slope(self, values: np.ndarray) -> np.ndarray:
        """The warp's derivative."""
        return np.ones_like(values) if self.width is None else 1 / np.hypot(self.width, values - self.centre)

    def slope_between(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """The secant, which turns an error in the values into one on the warped scale."""
        apart = np.abs(a - b) > 1e-6 * (self.width or 0)
        return np.divide(
            self(a) - self(b), a - b, out=np.broadcast_to(self.slope(b), apart.shape).copy(), where=apart
        )

    def moments(self, mean: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and sd of the values, if their warped ones are Gaussian with these."""
        if self.width is None:
            return mean, sd
        mean, grown = mean.clip(-50, 50), np.expm1(np.minimum(sd**2, 100))
        variance = grown * ((grown + 1) * np.cosh(2 * mean) + 1) / 2
        return self.centre + self.width * np.sqrt(grown + 1) * np.sinh(mean), self.width * np.sqrt(variance)


def fit_warp(values: np.ndarray) -> Warp:
    """The one under which these values are likeliest to be Gaussian, if it beats none clearly."""
    distinct = np.unique(values)
    if len(distinct) < 4:
        return Warp()
    lower, upper = np.quantile(distinct, [0.25, 0.75])
    centres = np.quantile(distinct, [0, 0.05, 0.25, 0.5, 0.75, 0.95, 1])

    def likelihood(warp: Warp) -> float:
        return float(np.log(warp.slope(values)).sum() - len(values) * np.log(warp(values).std()))

    best = max((Warp(float(c), float(w)) for c in centres for w in _WIDTHS * (upper - lower)), key=likelihood)
    return best if likelihood(best) - likelihood(Warp()) > _LEAST_GAIN else Warp()


def sign_limits(runs: np.ndarray) -> tuple[float, float]:
    """Within which a prediction has no sign that no run has. A run at zero may have been rounded past it."""
    slack = 1e-6 * np.ptp(runs)
    return -np.inf if runs.min() < -slack else 0.0, np.inf if runs.max() > slack else 0.0
