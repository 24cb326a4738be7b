"""Frames of durations and recurrence times, each with a trouble that only some kinds meet."""

import numpy as np
import polars as pl

from validation.cells import Quantity, World, accepted, row, term

PEOPLE = 600


def inspections(random):
    entry = random.uniform(0, 1, PEOPLE) * (random.random(PEOPLE) < 0.5)
    time, first = entry + random.exponential(size=PEOPLE), entry + random.uniform(0, 2, PEOPLE)
    second = first + random.uniform(0, 1, PEOPLE)
    passed = [time <= first, time <= second]
    lower, upper = np.select(passed, [entry, first], second), np.select(passed, [first, second], np.inf)
    return pl.DataFrame({"entry": entry, "lower": lower, "upper": upper})


def _survival_at_one(fitted):
    found = fitted.curves.filter(pl.col("time") <= 1, quantity="survival")
    return found.select("estimate", "conf_low", "conf_high").row(-1)


def whole_years(random):
    time = np.ceil(random.exponential(3, PEOPLE))
    return pl.DataFrame({"duration": time.clip(max=12), "event": time <= 12})


def under_way(random):
    """A stationary process is found in a spell of length-biased size, at a uniform point of it."""
    x, left = random.integers(2, size=PEOPLE), random.random(PEOPLE) < 0.5
    time = np.exp(1 + 0.5 * x) * random.gamma(1 + left / 1.5) ** (1 / 1.5) * np.where(left, random.random(PEOPLE), 1)
    return pl.DataFrame({"x": x, "left_censored": left, "duration": time.clip(max=8), "event": time <= 8})


def frail_survivors(random):
    size = 3 * PEOPLE
    x, entry = random.integers(2, size=size), random.integers(5, size=size)
    time = np.ceil(random.exponential(np.exp(2 - 0.5 * x + random.normal(size=size))))
    spells = pl.DataFrame({"x": x, "entry": entry, "duration": time.clip(max=12).astype(int), "event": time <= 12})
    return spells.filter(pl.col("duration") > pl.col("entry"))


def confounded(random):
    """Half of the people have z = 1, so the covariates that margins hold fixed are the population's."""
    z = np.arange(PEOPLE) % 2
    x = (random.random(PEOPLE) < 0.3 + 0.4 * z) * 1
    time = np.ceil(random.exponential(np.exp(3 - 0.5 * x - z)))
    return pl.DataFrame({"x": x, "z": z, "duration": time.clip(max=12).astype(int), "event": time <= 12})


def alternation(random):
    x, state = random.integers(2, size=PEOPLE), random.random(PEOPLE) < 0.6
    time = random.exponential(1 / np.where(state, 0.2, 0.3))
    columns = {"x": x, "wave": 1, "state": np.where(state, "a", "b"), "time": time.clip(max=20), "event": time <= 20}
    return pl.DataFrame(columns)


def counted(random):
    x, years = random.integers(2, size=PEOPLE), random.uniform(1, 9, PEOPLE)
    return pl.DataFrame({"x": x, "years": years, "moves": random.poisson(years * np.exp(0.5 * x - 1.5))})


_COUNTS = {"kind": "counts", "count": "moves", "exposure": "years", "formula": "x"}
_WEIBULL = {"kind": "parametric", "distribution": "weibull"}
_STOCK = {"kind": "left_truncated", "formula": "x", "em": False}
_FRAIL = {"kind": "discrete", "link": "cloglog", "formula": "x", "frailty": "normal"}
_MARGINS = {"formula": "x + z", "margins": {"x": [0, 1]}}
_AT_SIX = row("margins", quantity="survival_difference", time=6)
_GAP = np.mean([np.exp(-6 * np.exp(z - 2.5)) - np.exp(-6 * np.exp(z - 3)) for z in (0, 1)])
WORLDS = [
    World(
        "inspections",
        "Exponential times, seen at two random moments; half enter late.",
        inspections,
        [
            Quantity("turnbull", {"kind": "turnbull"}, _survival_at_one, np.exp(-1)),
            Quantity("parametric, shape", _WEIBULL, term("log_shape"), 0),
        ],
    ),
    World(
        "whole years",
        "Exponential times with a mean of 3, rounded up.",
        whole_years,
        [
            Quantity("parametric, shape", _WEIBULL, term("log_shape"), 0),
            Quantity("parametric, grouped", _WEIBULL | {"time": "grouped"}, term("log_shape"), 0),
            Quantity("left_truncated", _STOCK | {"formula": "1"}, term("log_shape"), 0),
            Quantity("rates", {"kind": "rates"}, term("all_event"), 1 / 3),
            Quantity("rates, grouped", {"kind": "rates", "time": "grouped"}, term("all_event_grouped"), 1 / 3),
            Quantity("life_table", {"kind": "life_table"}, row("curves", quantity="survival", time=3), np.exp(-1)),
        ],
    ),
    World(
        "under way",
        "Weibull spells with a shape of 1.5, half of them left-censored.",
        under_way,
        [
            Quantity("left_truncated", _STOCK, term("x"), 0.5),
            Quantity("left_truncated, test of the law", _STOCK, accepted("law_p_value"), 0),
        ],
    ),
    World(
        "frail survivors",
        "A normal frailty with a standard deviation of 1, among those who last until an entry of 0 to 4.",
        frail_survivors,
        [
            Quantity("discrete, effect", _FRAIL, term("x"), 0.5),
            Quantity("discrete, frailty", _FRAIL, term("frailty_sd"), 1),
        ],
    ),
    World(
        "margins",
        "The difference in survival that x makes, where a second covariate raises both x and the hazard.",
        confounded,
        [
            Quantity("discrete", _MARGINS | {"kind": "discrete", "link": "cloglog"}, _AT_SIX, _GAP),
            Quantity("cox", _MARGINS | {"kind": "cox"}, _AT_SIX, _GAP),
            Quantity("cox, cluster", _MARGINS | {"kind": "cox", "variance": "cluster"}, _AT_SIX, _GAP),
            Quantity("parametric", _MARGINS | _WEIBULL | {"time": "grouped"}, _AT_SIX, _GAP),
        ],
    ),
    World(
        "alternation",
        "The time since the last change, in two states that are left at the rates 0.2 and 0.3.",
        alternation,
        [Quantity("alternating", {"kind": "alternating"}, term("a"), 0.2)],
    ),
    World(
        "counts",
        "The number of events of a Poisson process in 1 to 9 years, without their dates.",
        counted,
        [Quantity("counts", _COUNTS, term("x"), 0.5)],
    ),
]
