"""A batch of person_wave as distinct reported histories, in chunks that one recursion can take together."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, group_rows, run_starts
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.semi_markov.process import ALIVE, BLANK, IMPOSSIBLE, HiddenProcess

# So many histories with the same covariates are worth a chunk of their own, in which they share every table.
_SHARED = 40
_MIXED, _CHANGING = -1, -2
# Floats that the forward pass of a chunk keeps, at 4 cells a step.
_ROOM = 2_000_000


class Calendar(NamedTuple):
    waves: Ints
    # The number of each wave's interview, if interviews may be copies.
    interviews: Ints | None

    @property
    def period(self) -> int:
        """HistoryChunk that begin so many waves apart meet the same steps and seams."""
        if len(np.unique(np.diff(self.waves))) > 1:
            return len(self.waves)
        seams = np.zeros(len(self.waves) - 1) if self.interviews is None else np.diff(self.interviews)
        return next(n for n in range(1, len(self.waves) + 1) if (seams[n:] == seams[:-n]).all())


@dataclass(frozen=True)
class HistoryChunk:
    """Histories on one run of waves. A shorter one is filled with blanks."""

    # In the process's unit, from 0.
    times: Floats
    # The waves that end an interview.
    closes: Flags
    # By wave. Under seams the columns come twice: as told wave by wave, then as a copy.
    reports: Ints
    # The distinct rows of the model matrix, and each history's at each step; at one only, if none changes.
    x: Floats
    pattern: Ints
    # The first spell's time before the first wave; None if that is unknown.
    elapsed: Floats | None

    @property
    def size(self) -> int:
        return len(self.pattern[0])

    @property
    def steady(self) -> bool:
        return len(self.pattern) == 1


@dataclass(frozen=True)
class HistoryBatch:
    chunks: list[HistoryChunk]
    person: Ints
    # Each person's weight on each history, in the order of the chunks.
    members: sparse.csr_array
    weight: Floats

    def weighted(self) -> Iterator[tuple[HistoryChunk, Floats]]:
        ends = np.cumsum([chunk.size for chunk in self.chunks])
        return zip(self.chunks, np.split(self.weight, ends[:-1]), strict=True)

    def reweighted(self, multiplier: Floats) -> "HistoryBatch":
        return replace(self, weight=multiplier[self.person] @ self.members)


class Standardised(NamedTuple):
    """The formula's columns are fitted as (x - centre) / spread."""

    terms: Terms
    centre: Floats
    spread: Floats


def collapsed(process: HiddenProcess, calendar: Calendar, design: Standardised, frame: pl.DataFrame) -> HistoryBatch:
    """`frame` has `_report`, the state's number, and `_elapsed`."""
    person, position = frame["person_no"].to_numpy(), np.searchsorted(calendar.waves, frame["wave"].to_numpy())
    starts = run_starts(person)
    who = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(person)))
    first, cell, member = position[starts], *group_rows(frame, design.terms.variables)
    reports = _reports(calendar, who, position, first, frame["_report"].to_numpy())
    pattern = np.full((len(starts), reports.shape[2]), -1, dtype=np.int32)
    pattern[who, position - first[who]] = cell
    latest = np.maximum.accumulate((pattern >= 0) * np.arange(pattern.shape[1]), axis=1)
    pattern = np.take_along_axis(pattern, latest[:, :-1], axis=1)
    owner, weight = np.arange(len(starts)), floats(frame, "_w")[starts]
    if process.seams and len(process.alive) < len(process.states):
        # A copy can report a later death at the first wave. Such people are left out, so divide by the chance of that.
        assert calendar.interviews is not None
        kept = np.full_like(reports, BLANK)
        kept[owner, 1, _closing(calendar.interviews)[first] - first] = ALIVE
        reports, owner, weight = np.vstack([reports, kept]), np.tile(owner, 2), np.append(weight, -weight)
    origin, pattern = (first % calendar.period)[owner], pattern[owner]
    elapsed = np.nan_to_num(floats(frame, "_elapsed")[starts][owner] / process.unit, nan=-1)
    changes = (pattern != pattern[:, :1]).any(axis=1)
    history, one = _distinct(origin, elapsed, pattern if changes.any() else pattern[:, 0], reports)
    origin, elapsed, pattern, reports, changes = origin[one], elapsed[one], pattern[one], reports[one], changes[one]

    x = (design.terms.matrix(frame[member]).dense() - design.centre) / design.spread
    steps = np.maximum(reports.shape[2] - 1 - (reports != BLANK).any(axis=1)[:, ::-1].argmax(axis=1), 1)
    group = _distinct(origin, elapsed < 0, pattern[:, 0], changes)[0]
    shared = (np.bincount(group)[group] >= _SHARED) & (process.distribution != "exponential")
    manner = np.where(changes, _CHANGING, np.where(shared, pattern[:, 0], _MIXED))
    group = _distinct(origin, elapsed < 0, manner)[0]
    order, chunks = np.lexsort((pattern[:, 0], -steps, group)), []
    for start, stop in pairwise([*run_starts(group[order]), len(order)]):
        longest, own = steps[order[start]], manner[order[start]]
        size = _chunk_size(process, int(longest), shared=own >= 0)
        for rows in np.array_split(order[start:stop], -(-(stop - start) // size)):
            length = steps[rows[0]]
            times, closes = _run(process, calendar, origin[rows[0]], length)
            used, local = np.unique(pattern[rows, : length if own == _CHANGING else 1].T, return_inverse=True)
            told = reports[rows, :, : length + 1].T.reshape(length + 1, -1)
            chunks.append(
                HistoryChunk(times, closes, told, x[used], local, None if elapsed[rows[0]] < 0 else elapsed[rows])
            )
    members = sparse.csr_array((weight, (owner, np.argsort(order)[history])), (len(starts), len(order)))
    return HistoryBatch(chunks, person[starts], members, np.asarray(members.sum(axis=0)))


def _reports(calendar: Calendar, who: Ints, position: Ints, first: Ints, report: Ints) -> Ints:
    """By person, track and wave from the person's first. A copy makes one report, of the interview's last wave."""
    last = position if calendar.interviews is None else _closing(calendar.interviews)[position]
    width = max(int((last - first[who]).max()), 1) + 1
    reports = np.full((len(first), 1 + (calendar.interviews is not None), width), BLANK, dtype=np.int8)
    reports[who, 0, position - first[who]] = report
    if calendar.interviews is not None:
        starts = run_starts(who * len(calendar.waves) + last)
        alike = np.minimum.reduceat(report, starts) == np.maximum.reduceat(report, starts)
        reports[who[starts], 1, (last - first[who])[starts]] = np.where(alike, report[starts], IMPOSSIBLE)
    return reports


def _closing(interviews: Ints) -> Ints:
    """For each wave, the position of its interview's last."""
    return np.searchsorted(interviews, interviews, side="right") - 1


def _run(process: HiddenProcess, calendar: Calendar, origin: int, steps: int) -> tuple[Floats, Flags]:
    # Someone seen at the last wave alone still takes one step, to a blank.
    waves = np.append(calendar.waves, calendar.waves[-1] + process.unit)[origin : origin + steps + 1]
    closes = np.zeros(steps + 1, dtype=bool)
    if calendar.interviews is not None:
        closes[:-1] = np.diff(calendar.interviews, append=np.inf)[origin : origin + steps] > 0
        closes[-1] = True
    return (waves - waves[0]) / process.unit, closes


def _chunk_size(process: HiddenProcess, steps: int, *, shared: bool) -> int:
    cohorts = 4 if process.distribution == "exponential" else 2 * steps + (4 if shared else 200)
    return max(_ROOM // (len(process.states) * (1 + process.seams) * steps * cohorts), 32)


def _distinct(*parts: Ints | Floats | Flags) -> tuple[Ints, Ints]:
    """Each row's group among the distinct rows of these arrays, and one row of each group."""
    raw = np.hstack([np.ascontiguousarray(part).reshape(len(part), -1).view(np.uint8) for part in parts])
    _, one, group = np.unique(raw.view(f"V{raw.shape[1]}").ravel(), return_index=True, return_inverse=True)
    return group, one
