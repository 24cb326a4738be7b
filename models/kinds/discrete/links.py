"""The likelihood of one period's outcome (Willett and Singer 1995), under each link."""

import numpy as np
from scipy import special

from sojourn.models.core.arrays import Floats
from sojourn.models.core.regression import Data, Likelihood, Slopes

# exp() of more than this overflows.
_LARGEST = 700.0


class Link(Likelihood):
    def link(self, hazard: float) -> float:
        raise NotImplementedError

    def cumulative(self, eta: Floats, width: Floats) -> Floats:
        """-log(1 - hazard): what a period adds to the cumulative hazard."""
        raise NotImplementedError

    def cumulative_slope(self, eta: Floats, width: Floats) -> Floats:
        raise NotImplementedError

    def hazard(self, eta: Floats, width: Floats) -> Floats:
        return -np.expm1(-self.cumulative(eta, width))

    def hazards(self, eta: Floats, width: Floats) -> tuple[Floats, Floats]:
        """With their derivatives in eta, on a new first axis."""
        cumulative = self.cumulative(eta, width)
        return -np.expm1(-cumulative), (np.exp(-cumulative) * self.cumulative_slope(eta, width))[None]


class Logit(Link):
    """The link is canonical, so the observed information is the expected."""

    columns = ("event",)

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        # In terms of the odds against the outcome seen, which keeps precision as a hazard nears 0 or 1.
        # The steps work in place: on a large panel this is the inner loop.
        sign = 2 * data["event"] - 1
        against = -sign * eta
        beyond = np.maximum(against - _LARGEST, 0) if against.max(initial=0) > _LARGEST else None
        odds = np.exp(against if beyond is None else against - beyond, out=against)
        value = np.log1p(odds)
        np.negative(value if beyond is None else value + beyond, out=value)
        seen = np.reciprocal(odds + 1)
        other = np.multiply(odds, seen, out=odds)
        return Slopes(value, np.multiply(sign, other, out=sign), None, np.negative(seen * other, out=seen))

    def link(self, hazard: float) -> float:
        return float(special.logit(hazard))

    def cumulative(self, eta: Floats, width: Floats) -> Floats:
        return np.asarray(np.logaddexp(0, eta))

    def cumulative_slope(self, eta: Floats, width: Floats) -> Floats:
        return np.asarray(special.expit(eta))


class Cloglog(Link):
    """Proportional hazards seen in intervals (Prentice and Gloeckler 1978); log(width) is an offset."""

    columns = ("event", "width")

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        value = -self.cumulative(eta, data["width"])
        slope, curvature = value.copy(), value.copy()
        events = np.flatnonzero(data["event"])
        exposure = -value[events]
        ratio = 1 / special.exprel(exposure)
        value[events] = np.where(exposure < 1, np.log(-np.expm1(-exposure)), np.log1p(-np.exp(-exposure)))
        slope[events], curvature[events] = ratio, ratio * (1 - exposure - ratio)
        return Slopes(value, slope, None, curvature)

    def expected_information(self, data: Data, eta: Floats) -> Floats:
        exposure = self.cumulative(eta, data["width"])
        return np.asarray(exposure / special.exprel(exposure))

    def link(self, hazard: float) -> float:
        return float(np.log(-np.log1p(-hazard)))

    def cumulative(self, eta: Floats, width: Floats) -> Floats:
        return np.exp(np.minimum(eta, _LARGEST / 2)) * width

    def cumulative_slope(self, eta: Floats, width: Floats) -> Floats:
        return self.cumulative(eta, width)


class Probit(Link):
    columns = ("event",)

    def slopes(self, data: Data, eta: Floats, extra: Floats) -> Slopes:
        sign = 2 * data["event"] - 1
        ratio = _mills(sign * eta)
        return Slopes(special.log_ndtr(sign * eta), sign * ratio, None, -ratio * (ratio + sign * eta))

    def expected_information(self, data: Data, eta: Floats) -> Floats:
        return _mills(eta) * _mills(-eta)

    def link(self, hazard: float) -> float:
        return float(special.ndtri(hazard))

    def cumulative(self, eta: Floats, width: Floats) -> Floats:
        return np.asarray(-special.log_ndtr(-eta))

    def cumulative_slope(self, eta: Floats, width: Floats) -> Floats:
        return _mills(-eta)


def _mills(z: Floats) -> Floats:
    """The normal density over the distribution function, in a form that holds far into both tails."""
    return np.asarray(np.sqrt(2 / np.pi) / special.erfcx(-z / np.sqrt(2)))


LINKS: dict[str, Link] = {"logit": Logit(), "cloglog": Cloglog(), "probit": Probit()}
