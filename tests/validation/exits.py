"""Panels of one spell a person, which ends in state b at the rate 0.15 exp(0.5 x), with one trouble each."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
import polars as pl
from scipy.linalg import hadamard

from sojourn.transforms import derive_tables
from validation.cells import Quantity, World, accepted, row, term

PEOPLE, LAST = 900, 6
RATES = 0.15 * np.exp([0, 0.5])
STRATIFIED = {"weight": "w", "strata": "stratum", "psu": "psu"}


@dataclass(frozen=True)
class Panel:
    waves: tuple = tuple(range(LAST + 1))
    shape: float = 1
    # For x = 0 and 1: the rate of another exit, and the chances of missing a wave and of being lost in a step.
    other: tuple = (0, 0)
    missed: tuple = (0, 0)
    lost: tuple = (0, 0)
    traced: bool = False
    late: bool = False
    town: bool = False
    clustered: bool = False
    spells: dict = field(default_factory=dict)
    design: dict = field(default_factory=dict)


def simulate(panel, random):
    x, luck = random.integers(2, size=PEOPLE), random.exponential(size=PEOPLE)
    columns = {"id": np.arange(PEOPLE), "w": random.uniform(0.5, 1.5, PEOPLE)}
    if panel.clustered:
        # A third of the people share their PSU's covariate and luck, which leaves each one's own law as it is.
        psu, alike = columns["id"] % 30, random.random(PEOPLE) < 1 / 3
        copies = alike & (columns["id"] >= 30 * 5)
        source = np.where(copies, columns["id"] % (30 * 5), columns["id"])
        x, luck = x[source], luck[source]
        signs = hadamard(16)[:, 1 + psu // 2] * (1 - 2 * (psu % 2))
        columns |= {"stratum": psu // 2, "psu": psu % 2}
        columns |= {f"rw{r + 1}": columns["w"] * (1 + signs[r] / 2) for r in range(16)}
    entry = random.integers(3, size=PEOPLE) * panel.late
    town = random.random((PEOPLE, LAST + 1)) < (0.6 if panel.town else 1)
    steps = np.diff((entry[:, None] + np.arange(LAST + 1)) ** panel.shape) * RATES[x, None]
    passed = np.pad(np.cumsum(steps * np.where(town[:, :-1], 1, 1 / 3), axis=1), ((0, 0), (1, 0)))
    state = np.where(passed > luck[:, None], "b", "a")
    if any(panel.other):
        other = random.exponential(1 / np.array(panel.other)[x])
        state = np.where((other < luck / RATES[x])[:, None] & (other[:, None] < np.arange(LAST + 1)), "c", state)
    # Those who move are hard to trace, and the weight is one over the chance of having been kept.
    kept = np.where(state[:, 1:] != state[:, :-1], 0.7 - 0.2 * x[:, None], 0.95) if panel.traced else 1
    kept = np.pad(
        np.broadcast_to(kept - np.array(panel.lost)[x, None], steps.shape), ((0, 0), (1, 0)), constant_values=1
    )
    seen = np.logical_and.accumulate(random.random(kept.shape) < kept, axis=1)
    seen[:, 1:] &= random.random(steps.shape) >= np.array(panel.missed)[x, None]
    for wave in panel.waves:
        columns[f"s{wave}"] = pl.Series(state[:, wave]).set(pl.Series(~seen[:, wave]), None)
        columns |= {f"town{wave}": town[:, wave] * 1, f"reached{wave}": 1 / kept[:, : wave + 1].prod(axis=1)}
    return derive_tables(
        pl.DataFrame(columns | {"x": x, "since": entry, "half": columns["id"] // 30 % 2}),
        source={"id": "id"},
        panel={"state": "s{wave}"},
        covariates={"fixed": ["x", "half"], "varying": {"town": "town{wave}"}},
        spells={"first_spell": "fresh", "absorbing": ["b", *"c" * any(panel.other)], **panel.spells},
        design=panel.design,
    )


def quantities(panel):
    other, shape = np.array(panel.other), panel.shape
    total = RATES + other
    step = RATES / total * -np.expm1(-total)
    by_four = RATES[1] / total[1] * -np.expm1(-total[1] * 4**shape)
    effect = np.diff(np.log(-np.log1p(-step))).item() if other.any() else 0.5
    in_b, of_x = {"to": "b", "by": "x"}, {"to": "b", "formula": "x"}
    periods = {"kind": "discrete", "to": "b", "link": "cloglog", "formula": "0 + C(period) + x"}
    table, incidence = {"kind": "life_table", **in_b}, row("curves", profile="1", quantity="incidence", time=4)
    weibull = {"kind": "parametric", "distribution": "weibull", "form": "ph", **of_x}
    survival = row("curves", profile="1", quantity="survival", time=4)
    found = [
        Quantity("life_table", table, incidence, by_four),
        Quantity("life_table, exact", table | {"uneven": "exact"}, incidence, by_four),
        Quantity("life_table, log-rank", table | {"by": "half"}, accepted("log_rank_p_value"), 0),
        Quantity(
            "life_table, exact log-rank", table | {"by": "half", "uneven": "exact"}, accepted("log_rank_p_value"), 0
        ),
        Quantity("turnbull", {"kind": "turnbull", **in_b}, survival, np.exp(-RATES[1] * 4**shape)),
        Quantity("discrete", periods, term("x"), effect),
        Quantity("discrete, exact", periods | {"uneven": "exact"}, term("x"), effect),
        Quantity("cox", {"kind": "cox", **of_x}, term("x"), 0.5),
        Quantity("parametric, effect", weibull, term("x"), 0.5),
        Quantity("parametric, shape", weibull, term("log_shape"), np.log(shape)),
        Quantity("left_truncated", {"kind": "left_truncated", "em": False, **of_x}, term("x"), -0.5 / shape),
        Quantity("least_squares", {"kind": "least_squares", "draws": 20, **of_x}, term("x"), -0.5 / shape),
    ]
    if shape == 1:
        piecewise = {"kind": "parametric", "distribution": "piecewise", "breaks": [2.5], **of_x}
        life = {"kind": "multistate", "formula": "x", "clock": "wave", "span": [0, 4], "profiles": {"p": {"x": 1}}}
        in_a = row("expectancies", start="a", state="a", quantity="time")
        flow = row("flows", stratum="1", state="a", next_state="b")
        found += [
            Quantity("parametric, piecewise", piecewise, term("C(interval)[T.2]"), 0),
            Quantity("rates", {"kind": "rates", **in_b}, term("all_event_grouped[1]"), RATES[1]),
            Quantity("markov", {"kind": "markov", "formula": "x"}, term("a->b:x"), 0.5),
            Quantity("semi_markov", {"kind": "semi_markov", "formula": "x"}, term("a->b:x"), 0.5),
            Quantity("multinomial", {"kind": "multinomial", **of_x}, term("b:x"), np.diff(np.log(step) + total).item()),
            Quantity("multistate", life, in_a, np.trapezoid(np.exp(-total[1] * np.arange(5)))),
            Quantity("flows", {"kind": "flows", "by": "x"}, flow, step[1]),
        ]
    if shape == 1 and not panel.town:
        forward = {"kind": "recurrence", "direction": "forward", "formula": "x"}
        found.append(Quantity("recurrence", forward, term("x"), np.diff(np.log(total)).item()))
    where = {"where": "town = 1"} if panel.town else {}
    return [Quantity(one.name, one.keys | where, one.pick, one.truth) for one in found]


_PANELS = {
    "clean": ("Even waves, and nobody lost; the `model` variance.", Panel()),
    "gaps": (
        "Each wave is missed by 5% + 25% x, and gaps are bridged.",
        Panel(missed=(0.05, 0.3), spells={"bridge": 5}),
    ),
    "attrition": (
        "A step loses 5% + 15% x at random, and attrition is an exit.",
        Panel(lost=(0.05, 0.2), spells={"attrition": "exit"}),
    ),
    "uneven": ("The waves are 0, 1, 2, 4 and 6.", Panel(waves=(0, 1, 2, 4, 6))),
    "weights": (
        "Movers are hard to trace, and each wave's longitudinal weight makes up for it; the `cluster` variance.",
        Panel(traced=True, design={"weight": "reached{wave}", "weight_at": "end"}),
    ),
    "late": (
        "Spells have run for 0 to 2 waves when first seen, and their hazard falls: a Weibull shape of 0.7.",
        Panel(shape=0.7, late=True, spells={"elapsed": "since"}),
    ),
    "varying": (
        "The rate is a third as high outside town, people come and go, and `where` selects town.",
        Panel(town=True),
    ),
    "competing": ("Another exit has the rate 0.1 + 0.4 x.", Panel(other=(0.1, 0.5))),
    "design": (
        "Weights, and 15 strata of 2 PSUs whose people are alike; the `design` variance.",
        Panel(clustered=True, design=STRATIFIED),
    ),
    "replicate": (
        "The same, with 16 Fay replicates.",
        Panel(clustered=True, design={"weight": "w", "replicates": "rw{n}", "fay": 0.5}),
    ),
}
WORLDS = [World(name, about, partial(simulate, panel), quantities(panel)) for name, (about, panel) in _PANELS.items()]
