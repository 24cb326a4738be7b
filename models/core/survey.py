"""A sample design: strata and PSUs for linearisation, or replicate weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal, Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, group_rows, run_starts, tally
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import DataError, FitError, StudyError, listing
from sojourn.schemas.study.design import Design

Variance = Literal["model", "cluster", "design", "replicate"]

_AT_ONCE = 16
_GUESSED = (
    "The replicates average 1 whatever a person's weight, so they are taken as multipliers of the weight. Say which "
    "they are with [design] multipliers = true or false."
)


@dataclass(frozen=True)
class Clusters:
    """The PSUs of the whole sample, so that a domain keeps those in which it has no rows."""

    # By person_no: the PSU, or the stratum when each person is a PSU.
    group: Ints
    persons_are_psus: bool
    stratum_of_group: Ints
    # By stratum: its PSUs, the share of the population's that were not drawn, and whether the model has rows in it.
    n_psus: Floats
    undrawn: Floats
    present: Flags
    # The PSUs in which the model has rows.
    n_present: int
    lonely_psu: str

    @property
    def df(self) -> int:
        """As R's degf on a subset."""
        return self.n_present - int(self.present.sum())

    @property
    def lonely(self) -> Flags:
        return np.asarray((self.n_psus == 1) & (self.undrawn > 0))

    @property
    def centred(self) -> Floats:
        """By stratum: 1 if its sum of squares is taken about its own mean."""
        return (self.n_psus > 1).astype(float)

    @cached_property
    def factor(self) -> Floats:
        """By stratum: the factor on its sum of squares, with the remedies of R's survey package."""
        factor = np.where(self.n_psus == 1, self.lonely_psu == "adjust", self.n_psus / np.maximum(self.n_psus - 1, 1))
        average = self.present.sum() / (self.present & ~self.lonely).sum() if self.lonely_psu == "average" else 1
        return np.asarray(factor * self.undrawn * average)

    @classmethod
    def of(cls, persons: pl.DataFrame, lonely_psu: str) -> Self:
        """From `person_no` with `design_stratum`, `design_psu` or both. PSUs are numbered within strata."""
        strata = [name for name in ("design_stratum",) if name in persons.columns]
        size, counts = int(persons["person_no"].to_numpy().max()) + 1, None
        if "design_frequency" in persons:
            persons = persons.filter(pl.col("design_frequency") > 0)
            counts = floats(persons, "design_frequency")
        stratum, example = group_rows(persons, strata)
        names = persons["design_stratum"][example] if strata else pl.Series(["(the only one)"])
        own = "design_psu" not in persons.columns
        group, member = (stratum, example) if own else group_rows(persons, [*strata, "design_psu"])
        n_psus = tally(stratum, counts, len(example)) if own else tally(stratum[member], None, len(example))
        undrawn = np.ones(len(example))
        if "design_fpc" in persons:
            undrawn -= n_psus / _population(floats(persons, "design_fpc"), stratum, example, n_psus, names)
        by_person = np.zeros(size, dtype=np.int32)
        by_person[persons["person_no"].to_numpy()] = group
        every = np.ones(len(example), dtype=bool)
        found = cls(by_person, own, stratum[member], n_psus, undrawn, every, int(n_psus.sum()), lonely_psu)
        if found.lonely.all() and lonely_psu != "adjust":
            raise DataError("[design]: no stratum has two PSUs, so the design gives no variance.")
        if found.lonely.any() and lonely_psu == "refuse":
            raise DataError(
                f"[design]: only one PSU in stratum {listing(names.filter(found.lonely))}. Merge strata in `strata`, "
                'or choose a remedy: lonely_psu = "adjust", "average" or "certainty".'
            )
        return found

    def within(self, members: Floats) -> Self:
        """For a model whose persons number `members` in each group."""
        present = tally(self.stratum_of_group, members, len(self.n_psus)) > 0
        if self.lonely[present].all() and self.lonely_psu != "adjust":
            raise FitError("the model's rows lie only in strata with one PSU, so the design gives no variance.")
        return replace(self, present=present, n_present=int((members if self.persons_are_psus else members > 0).sum()))


def _population(given: Floats, stratum: Ints, example: Ints, n_psus: Floats, names: pl.Series) -> Floats:
    population = given[example]
    if (differs := given != population[stratum]).any():
        raise DataError(
            f"[design] fpc: the value differs within stratum {listing(names[np.unique(stratum[differs])])}."
        )
    if (short := ~(population >= n_psus)).any():
        raise DataError(
            f"[design] fpc: in stratum {listing(names.filter(short))} it is below the number of PSUs drawn. Give the "
            "number of PSUs in the population, not the share that was drawn."
        )
    return population


def slots(person: Ints, wave: Ints, waves: Ints) -> Ints:
    """A number for each wave of each person, in their order."""
    return np.asarray(person.astype(np.int64) * len(waves) + np.searchsorted(waves, wave, side="right") - 1)


@dataclass(frozen=True)
class Replicates:
    # The factor on each replicate's squared distance from the full-sample estimate.
    scales: Floats
    # `person_no`, `weight` and the named replicate columns. They are read a few at a time.
    read: Callable[[list[str]], pl.DataFrame]
    # Whether the columns multiply the weight, and do not replace it.
    are_multipliers: bool = False
    # The waves, if `read` has a row for each `wave` of a person.
    waves: Ints | None = None
    # By person_no: how many copies the person is written out as.
    copies: Ints | None = None
    warnings: tuple[str, ...] = ()

    @classmethod
    def of(cls, design: Design, count: int, read: Callable[[list[str]], pl.DataFrame]) -> Self:
        if count < 2:
            raise StudyError("[design] replicates: a variance needs at least two replicate weights.", key="design")
        first = read(_names(count)[:_AT_ONCE])
        guessed = design.multipliers is None and _look_like_multipliers(first)
        waves = np.unique(first["wave"].to_numpy()) if "wave" in first else None
        make = partial(
            cls, read=read, are_multipliers=design.multipliers or guessed, waves=waves, warnings=(_GUESSED,) * guessed
        )
        if design.scale is not None:
            if len(design.scale) not in (1, count):
                raise StudyError(
                    f"[design] scale: give one number, or one for each of the {count} replicates.", key="design"
                )
            return make(np.broadcast_to(np.array(design.scale, dtype=float), count))
        scale = {
            "fay": 1 / (count * (1 - (design.fay or 0)) ** 2),
            "brr": 1 / count,
            "jackknife": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "sdr": 4 / count,
        }[design.method or "fay"]
        replicates = make(np.full(count, scale))
        if design.method == "jackknife" and _mostly_unchanged(next(replicates.multipliers())):
            raise StudyError(
                "[design]: these jackknife weights leave most people's weight unchanged, as a stratified jackknife "
                "does. Give its `scale`: 1 for paired PSUs (JK2), or (n - 1) / n for each replicate's stratum (JKn).",
                key="design",
            )
        return replicates

    def multipliers(self) -> Iterator[Floats]:
        """For each replicate, its weight over the full-sample weight, indexed by person_no; NaN for no such person."""
        names = _names(len(self.scales))
        for start in range(0, len(names), _AT_ONCE):
            frame = self.read(names[start : start + _AT_ONCE])
            weight, row = floats(frame, "weight"), self._rows(frame)
            divisor = np.where(weight > 0, 1 if self.are_multipliers else weight, np.nan)
            for name in names[start : start + _AT_ONCE]:
                yield np.append(floats(frame, name) / divisor, np.nan)[row]

    def _rows(self, frame: pl.DataFrame) -> Ints:
        """The frame's row for each person_no, or -1. A missed wave has that of the wave before, as has its weight."""
        person, size = frame["person_no"].to_numpy(), 1 if self.waves is None else len(self.waves)
        row = np.full((int(person.max()) + 1) * size, -1)
        row[person if self.waves is None else slots(person, frame["wave"].to_numpy(), self.waves)] = np.arange(
            len(person)
        )
        if self.waves is not None:
            return np.asarray(row[np.maximum.accumulate(np.where(row >= 0, np.arange(len(row)), 0))])
        return row if self.copies is None else np.repeat(row, self.copies[: len(row)])


def _names(count: int) -> list[str]:
    return [f"replicate_{number}" for number in range(1, count + 1)]


def _look_like_multipliers(frame: pl.DataFrame) -> bool:
    """Whole replicate weights average out near the weight, in whatever unit; multipliers near 1."""
    frame = frame.filter(pl.col("weight") > 0)
    mean, weight = frame.select(pl.mean_horizontal("^replicate_.*$")).to_series().to_numpy(), floats(frame, "weight")
    if not len(weight) or np.ptp(weight) == 0 or abs(mean.mean() - 1) > 0.25:
        return False
    return bool(((mean - 1) ** 2).sum() < 0.5 * ((mean - mean.mean() * weight / weight.mean()) ** 2).sum())


def _mostly_unchanged(multiplier: Floats) -> bool:
    return bool(np.mean(np.abs(multiplier[~np.isnan(multiplier)] - 1) < 1e-9) >= 0.5)


@dataclass(frozen=True)
class Survey:
    """What `[design]` declares. The default is a simple random sample."""

    weighted: bool = False
    clusters: Clusters | None = None
    replicates: Replicates | None = None
    declared_df: int | None = None
    # By person_no: how many people the person stands for.
    frequency: Ints | None = None

    @classmethod
    def of(cls, design: Design, persons: Callable[[list[str]], pl.DataFrame], n_replicates: int) -> Self:
        """`persons` reads `person_no` and `weight` with any named columns, a row for each person."""
        given = {"stratum": design.strata, "psu": design.psu, "fpc": design.fpc, "frequency": design.frequency}
        names = [f"design_{name}" for name, sql in given.items() if sql is not None]
        frame, frequency = persons(names) if names else pl.DataFrame(), None
        if design.frequency is not None:
            frequency = tally(frame["person_no"].to_numpy(), floats(frame, "design_frequency"), 0).astype(np.int64)
        replicates = Replicates.of(design, n_replicates, persons) if design.replicates is not None else None
        if frequency is not None and replicates and replicates.waves is not None:
            raise StudyError("[design] frequency cannot go with replicates that change by wave.", key="design")
        clusters = Clusters.of(frame, design.lonely_psu) if design.is_clustered else None
        return cls(design.weight is not None, clusters, replicates, design.df, frequency)

    @property
    def waves(self) -> Ints | None:
        """Those of replicates that change by wave."""
        return self.replicates.waves if self.replicates else None

    def people(self, person: Ints) -> Floats:
        """How many each of these persons stands for."""
        return np.ones(len(person)) if self.frequency is None else self.frequency[person].astype(float)

    def written_out(self) -> Self:
        """With a person_no for each copy of each person."""
        assert self.frequency is not None
        clusters = self.clusters and replace(self.clusters, group=np.repeat(self.clusters.group, self.frequency))
        replicates = self.replicates and replace(self.replicates, copies=self.frequency)
        return replace(self, clusters=clusters, replicates=replicates, frequency=None)

    def default(self, *, dependent: bool) -> Variance:
        """`dependent` if there are weights, or a person has several spells or waves."""
        return "replicate" if self.replicates else "design" if self.clusters else "cluster" if dependent else "model"

    def under(self, variance: Variance, persons: Shards[Ints]) -> Self:
        """With only what that variance uses, for a model of these persons' rows."""
        clusters = self.clusters if variance == "design" else None

        def members(person: Ints) -> Floats:
            assert clusters is not None
            person = person[run_starts(person)]
            return tally(clusters.group[person], self.people(person), len(clusters.stratum_of_group))

        return replace(
            self,
            clusters=clusters and clusters.within(persons.sum(members)),
            replicates=self.replicates if variance == "replicate" else None,
        )

    def df(self, variance: str) -> float | None:
        """Degrees of freedom for t and F, or None for the normal law."""
        if variance == "design" and self.clusters:
            return self.declared_df or max(self.clusters.df, 1)
        if variance == "replicate" and self.replicates:
            return self.declared_df or len(self.replicates.scales) - 1
        return None
