"""The recurrence time of a Weibull renewal process in equilibrium (Allison 1985, equations 4.5 and 4.6).

Its survival is the upper incomplete gamma function Q(1 / a, (lambda u) ** a). scipy's has no derivative in the first
argument and no logarithm for the tail, so both are worked out here.
"""

import numpy as np
from numpy.polynomial import laguerre, polynomial
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.laws.law import Law, Sloped

# Outside these shapes the law is undefined, which stops a fit that is running away.
SHAPES = 0.02, 500.0
_NODES, _WEIGHTS = laguerre.laggauss(32)


class WeibullRecurrence(Law):
    """lambda = exp(eta), and `extra` is the log of the shape a of the intervals between events."""

    names = ("log_shape",)

    def log_survival(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape = float(np.exp(extra[0]))
        if not SHAPES[0] <= shape <= SHAPES[1]:
            return Sloped(np.full(len(time), np.nan), np.full((2, len(time)), np.nan))
        k, log_scaled = 1 / shape, eta + np.log(np.maximum(time, 1e-300))
        value, by_k, rate = log_upper_gamma(k, shape * log_scaled)
        return Sloped(value, np.stack([-rate, -rate * log_scaled - k * by_k]))

    def log_hazard(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        density, survival = self.log_density(time, eta, extra), self.log_survival(time, eta, extra)
        return Sloped(density.value - survival.value, density.slopes - survival.slopes)

    def log_density(self, time: Floats, eta: Floats, extra: Floats) -> Sloped:
        shape = np.exp(extra[0])
        z = shape * (eta + np.log(np.maximum(time, 1e-300)))
        x, k = np.exp(z), 1 / shape
        slopes = np.stack([1 - shape * x, k * special.digamma(1 + k) - x * z])
        return Sloped(eta - special.gammaln(1 + k) - x, slopes)


def log_upper_gamma(k: float, z: Floats) -> tuple[Floats, Floats, Floats]:
    """log Q(k, x) at x = exp(z), its derivative in k, and minus its derivative in z over k."""
    x, split = np.exp(z), k + 3 + 2 * np.sqrt(k)
    result, near = np.empty((3, len(z))), x <= split
    result[:, near] = _series(k, x[near], z[near], split)
    if not near.all():
        result[:, ~near] = _tail(k, x[~near], z[~near])
    return result[0], result[1], result[2]


def _series(k: float, x: Floats, z: Floats, most: float) -> tuple[Floats, Floats, Floats]:
    """1 - Q = x^k exp(-x) / Gamma(k + 1) times the sum over n of x^n / ((k + 1) ... (k + n))."""
    top = min(most, max(float(x.max(initial=0)), 1e-3))
    rising = k + np.arange(1, 200)
    terms = np.append(1, np.cumprod(top / rising))
    terms = terms[terms > 1e-17]
    slopes = -terms * np.append(0, np.cumsum(1 / rising))[: len(terms)]
    total, slope = polynomial.polyval(x / top, terms), polynomial.polyval(x / top, slopes)
    front = np.exp(k * z - x - special.gammaln(k + 1))
    rate = front / (1 - front * total)
    return np.log1p(-front * total), -rate * (total * (z - special.digamma(k + 1)) + slope), rate


def _tail(k: float, x: Floats, z: Floats) -> tuple[Floats, Floats, Floats]:
    """Q = x^(k - 1) exp(-x) / Gamma(k) times the integral of exp(-t) (1 + t / x)^(k - 1), by Gauss-Laguerre."""
    total, slope = np.zeros(len(x)), np.zeros(len(x))
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        log_factor = np.log1p(node / x)
        term = weight * np.exp((k - 1) * log_factor)
        total, slope = total + term, slope + term * log_factor
    value = (k - 1) * z - x - special.gammaln(k) + np.log(total)
    return value, z - special.digamma(k) + slope / total, x / (k * total)
