"""Allison's (1985) processes in continuous time, seen at waves 1, 2, ... Each has long been running at wave 1.

`event{wave}` is 1 if there was an event since the wave before. Every rate is multiplied by exp(x b), with b `EFFECTS`.
"""

from collections.abc import Callable

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, Ints

EFFECTS = {"college": -0.3, "farm": -0.5}
LOG_RATE, SHAPE, AGE_SLOPE = -2.0, 1.5, -0.04
# The rate of leaving each state of the alternating process, which has no covariates.
LEAVING = {"employed": 0.02, "unemployed": 0.05}


def poisson(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """A constant hazard (2.3)."""
    persons, rate = _persons(people, rng)
    return _seen(persons, _independent(rng, waves, lambda start: rate))


def time_varying(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """A hazard that swings with the calendar, 80% up and down over 8 waves (3.5)."""
    persons, rate = _persons(people, rng)
    turn = 2 * np.pi / 8

    def hazard(start: int) -> Floats:
        return rate * float(1 + 0.8 * (np.cos(turn * start) - np.cos(turn * (start + 1))) / turn)

    return _seen(persons, _independent(rng, waves, hazard))


def ageing(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """A hazard that falls with age, from exp(LOG_RATE) at 40 (3.7)."""
    persons, rate = _persons(people, rng)
    at_first_wave = rate * np.exp(AGE_SLOPE * (persons["age"].to_numpy() - 40)) * np.expm1(AGE_SLOPE) / AGE_SLOPE
    return _seen(persons, _independent(rng, waves, lambda start: at_first_wave * np.exp(AGE_SLOPE * (start - 1))))


def weibull(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """A renewal process with Weibull intervals (4.4)."""
    persons, rate = _persons(people, rng)
    # The wait for the first event is a forward recurrence time (4.6).
    first = 1 + rng.gamma(1 / SHAPE, size=people) ** (1 / SHAPE) / rate
    counts, _ = _renew(first, waves, lambda who, number: rng.weibull(SHAPE, len(who)) / rate[who])
    return _seen(persons, counts > 0)


def alternating(people: int, rng: np.random.Generator, waves: int) -> pl.DataFrame:
    """Two states with constant rates (section 6). `since` is the exact time in the state at the last wave."""
    rates = np.array([LEAVING["unemployed"], LEAVING["employed"]])
    employed = (rng.random(people) < rates[0] / rates.sum()).astype(np.int8)
    before, after = rng.exponential(size=(2, people)) / rates[employed]
    counts, last = _renew(
        1 + after, waves, lambda who, number: rng.exponential(1 / rates[(employed[who] + number) % 2])
    )
    work = (employed + np.cumsum(counts, axis=0, dtype=np.int32)) % 2
    columns = {f"work{wave}": row.astype(np.int8) for wave, row in enumerate(work, 1)}
    return pl.DataFrame({"since": waves - np.where(np.isnan(last), 1 - before, last), **columns})


def _persons(people: int, rng: np.random.Generator) -> tuple[pl.DataFrame, Floats]:
    """Covariates with the age at wave 1, and each person's rate. The young have more schooling and fewer farms."""
    age = rng.integers(25, 55, people)
    college = rng.random(people) < 0.35 - 0.008 * (age - 40)
    farm = rng.random(people) < (0.15 + 0.006 * (age - 40)) * np.where(college, 0.5, 1)
    rate = np.exp(LOG_RATE + EFFECTS["college"] * college + EFFECTS["farm"] * farm)
    return pl.DataFrame({"age": age, "college": college.astype(np.int8), "farm": farm.astype(np.int8)}), rate


def _independent(rng: np.random.Generator, waves: int, hazard: Callable[[int], Floats]) -> Flags:
    """Waves by people, from the hazard summed over the step that begins at each wave."""
    steps = [rng.exponential(size=len(total)) < total for total in map(hazard, range(1, waves))]
    return np.array([np.zeros_like(steps[0]), *steps])


def _renew(first: Floats, waves: int, interval: Callable[[Ints, int], Floats]) -> tuple[Ints, Floats]:
    """The events before each wave, as waves by people, and the time of each person's last.

    `interval` draws the time from the given people's nth event to their next.
    """
    counts, last = np.zeros((waves, len(first)), dtype=np.int16), np.full(len(first), np.nan)
    who, time, number = np.arange(len(first)), first, 0
    while (inside := time < waves).any():
        who, time, number = who[inside], time[inside], number + 1
        counts[time.astype(int), who] += 1
        last[who] = time
        time = time + interval(who, number)
    return counts, last


def _seen(persons: pl.DataFrame, events: Flags) -> pl.DataFrame:
    return persons.hstack(pl.DataFrame({f"event{wave}": row.astype(np.int8) for wave, row in enumerate(events, 1)}))
