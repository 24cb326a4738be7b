"""Panels that lose people, misreport states, copy interviews, miss short spells or hide classes.

`work{wave}` is 1 in work and 0 out of it.
"""

import numpy as np
import polars as pl
from scipy.special import gamma, logit

from sojourn.models.core.arrays import Flags, Floats

# For leaving "out" and leaving "work": the Weibull's rate and shape, and the log hazard ratio of `college`.
RATES, SHAPES, COLLEGE = np.array([0.25, 0.1]), np.array([0.7, 1.3]), np.array([0.3, -0.5])
# `short_spells` runs so much faster.
HASTE = 2.5
# The chance that "out" and that "work" is reported as the other.
MISREPORTS = np.array([0.03, 0.015])
SEAM_EVERY, SEAM_COPY = 4, 0.35
# Half of the people are poor at each wave. The chance of a job's end in a step, for the others and for them.
LOSING = np.array([0.04, 0.24])
LOSING_OVERALL = {"Intercept": float(logit(LOSING.mean()))}
# The logit of being seen at the next wave.
STAYING = {"Intercept": 3.2, "poor": -1.5}
# The logit of a spell's end, and the share of the second class with its shifts.
ENDING = {"Intercept": -0.8, "C(state)[T.work]": -2.0, "college": -0.4}
SECOND_CLASS = {"class2:share": 0.25, "class2:out": -1.2, "class2:work": 1.8}


def short_spells(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """Every report is true, but spells last so few waves that many fall between two."""
    college, work = careers(people, rng, waves, HASTE * RATES)
    return wide(college, work)


def misreports(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    college, work = careers(people, rng, waves, RATES)
    return wide(college, work ^ (rng.random(work.shape) < MISREPORTS[work.astype(int)]))


def seams(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    college, work = careers(people, rng, waves, RATES)
    interview = np.arange(waves) // SEAM_EVERY
    copied = (rng.random((interview[-1] + 1, people)) < SEAM_COPY)[interview]
    return wide(college, np.where(copied, work[np.minimum(SEAM_EVERY * (interview + 1), waves) - 1], work))


def attrition(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """`poor{wave}` changes for a tenth in each step, and drives both dropping out and `event{wave}`, a job's end."""
    event, poor, seen = np.zeros((3, waves, people), dtype=bool)
    poor[0], seen[0] = rng.random(people) < 0.5, True
    for wave in range(1, waves):
        event[wave] = rng.random(people) < LOSING[poor[wave - 1].astype(int)]
        stays = rng.logistic(size=people) < STAYING["Intercept"] + STAYING["poor"] * poor[wave - 1]
        seen[wave], poor[wave] = seen[wave - 1] & stays, poor[wave - 1] ^ (rng.random(people) < 0.1)
    return pl.DataFrame(_series("event", event, seen) + _series("poor", poor, seen))


def classes(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """All begin work at wave 1. Each class has constant hazards, so together they seem to have falling ones."""
    college, second = rng.random((2, people)) < [[0.4], [SECOND_CLASS["class2:share"]]]
    level = ENDING["Intercept"] + ENDING["college"] * college
    in_work = level + ENDING["C(state)[T.work]"] + SECOND_CLASS["class2:work"] * second
    work = np.ones((waves, people), dtype=bool)
    for wave in range(1, waves):
        ending = np.where(work[wave - 1], in_work, level + SECOND_CLASS["class2:out"] * second)
        work[wave] = work[wave - 1] ^ (rng.logistic(size=people) < ending)
    return wide(college, work)


def careers(people: int, rng: np.random.Generator, waves: int, rates: Floats) -> tuple[Flags, Flags]:
    """`college`, and the true state by wave and person, under alternating Weibull spells in their steady state."""
    college = rng.random(people) < 0.4
    scales = np.exp(-COLLEGE[:, None] * college / SHAPES[:, None]) / rates[:, None]
    means = scales * gamma(1 + 1 / SHAPES)[:, None]
    state = (rng.random(people) * means.sum(axis=0) < means[1]).astype(int)
    who, changes = np.arange(people), np.zeros((waves, people), dtype=np.int16)
    changes[0] = state
    # What remains of the spell under way is a forward recurrence time (Allison 1985, equation 4.6).
    time = scales[state, who] * rng.gamma(1 / SHAPES[state]) ** (1 / SHAPES[state])
    while (inside := time < waves - 1).any():
        who, time, state = who[inside], time[inside], 1 - state[inside]
        changes[time.astype(int) + 1, who] += 1
        time = time + scales[state, who] * rng.weibull(SHAPES[state])
    return college, changes.cumsum(axis=0) % 2 == 1


def wide(college: Flags, work: Flags) -> pl.DataFrame:
    return pl.DataFrame([pl.Series("college", college, pl.Int8), *_series("work", work, np.ones_like(work))])


def _series(name: str, values: Flags, seen: Flags) -> list[pl.Series]:
    return [
        pl.Series(f"{name}{wave}", row, pl.Int8).scatter(np.flatnonzero(~known), None)
        for wave, (row, known) in enumerate(zip(values, seen, strict=True), 1)
    ]
