"""A sample design: strata and PSUs for linearisation, or replicate weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, group_rows, tally
from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.study.design import Design

Variance = Literal["model", "cluster", "design", "replicate"]


@dataclass(frozen=True)
class Clusters:
    """The PSUs of the whole sample, so that a domain keeps those in which it has no rows."""

    # By person_no: the PSU, or the stratum when each person is a PSU.
    group: Ints
    persons_are_psus: bool
    stratum_of_group: Ints
    # By stratum: its PSUs, the factor on its sum of squares, and 1 if that is taken about the stratum's mean.
    n_psus: Floats
    factor: Floats
    centred: Floats

    @property
    def df(self) -> int:
        return int(self.n_psus.sum()) - len(self.n_psus)

    @classmethod
    def of(cls, persons: pl.DataFrame, lonely_psu: str) -> Self:
        """From `person_no` with `design_stratum`, `design_psu` or both. PSUs are numbered within strata."""
        strata = [name for name in ("design_stratum",) if name in persons.columns]
        stratum, example = group_rows(persons, strata)
        own = "design_psu" not in persons.columns
        group, member = (stratum, example) if own else group_rows(persons, [*strata, "design_psu"])
        n_psus = tally(stratum if own else stratum[member], None, len(example))
        lonely = n_psus == 1
        if lonely.all() and lonely_psu != "adjust":
            raise DataError("[design]: no stratum has two PSUs, so the design gives no variance.")
        if lonely.any() and lonely_psu == "refuse":
            raise DataError(
                f"[design]: only one PSU in stratum {listing(persons['design_stratum'][example[lonely]])}. Merge "
                'strata in `strata`, or choose a remedy: lonely_psu = "adjust", "average" or "certainty".'
            )
        # The remedies of R's survey package.
        factor = np.where(lonely, float(lonely_psu == "adjust"), n_psus / np.maximum(n_psus - 1, 1))
        if lonely_psu == "average":
            factor *= len(lonely) / (~lonely).sum()
        numbers = persons["person_no"].to_numpy()
        by_person = np.zeros(int(numbers.max()) + 1, dtype=np.int32)
        by_person[numbers] = group
        return cls(by_person, own, stratum[member], n_psus, factor, (~lonely).astype(float))


@dataclass(frozen=True)
class Replicates:
    # The factor on each replicate's squared distance from the full-sample estimate.
    scales: Floats
    # `person_no`, `weight` and the named replicate columns. They are read a few at a time.
    read: Callable[[list[str]], pl.DataFrame]

    @classmethod
    def of(cls, design: Design, count: int, read: Callable[[list[str]], pl.DataFrame]) -> Self:
        if count < 2:
            raise StudyError("[design] replicates: a variance needs at least two replicate weights.", key="design")
        if design.scale is not None:
            if len(design.scale) not in (1, count):
                raise StudyError(
                    f"[design] scale: give one number, or one for each of the {count} replicates.", key="design"
                )
            return cls(np.broadcast_to(np.array(design.scale, dtype=float), count), read)
        scale = {
            "fay": 1 / (count * (1 - (design.fay or 0)) ** 2),
            "brr": 1 / count,
            "jackknife": (count - 1) / count,
            "bootstrap": 1 / (count - 1),
            "sdr": 4 / count,
        }[design.method or "fay"]
        replicates = cls(np.full(count, scale), read)
        if design.method == "jackknife" and _mostly_unchanged(next(replicates.multipliers())):
            raise StudyError(
                "[design]: these jackknife weights leave most people's weight unchanged, as a stratified jackknife "
                "does. Give its `scale`: 1 for paired PSUs (JK2), or (n - 1) / n for each replicate's stratum (JKn).",
                key="design",
            )
        return replicates

    def multipliers(self) -> Iterator[Floats]:
        """For each replicate, its weight over the full-sample weight, indexed by person_no; NaN for no such person."""
        names = [f"replicate_{number}" for number in range(1, len(self.scales) + 1)]
        for start in range(0, len(names), 16):
            frame = self.read(names[start : start + 16])
            numbers, weight = frame["person_no"].to_numpy(), frame["weight"].to_numpy()
            for name in names[start : start + 16]:
                multiplier = np.full(int(numbers.max()) + 1, np.nan)
                multiplier[numbers] = frame[name].to_numpy() / np.where(weight > 0, weight, np.nan)
                yield multiplier


def _mostly_unchanged(multiplier: Floats) -> bool:
    return bool(np.mean(np.abs(multiplier[~np.isnan(multiplier)] - 1) < 1e-9) >= 0.5)


@dataclass(frozen=True)
class Survey:
    """What `[design]` declares. The default is a simple random sample."""

    weighted: bool = False
    clusters: Clusters | None = None
    replicates: Replicates | None = None
    declared_df: int | None = None

    @classmethod
    def of(cls, design: Design, persons: Callable[[list[str]], pl.DataFrame], n_replicates: int) -> Self:
        """`persons` reads `person_no` and `weight` with any named columns, a row for each person."""
        names = ["design_stratum"] * (design.strata is not None) + ["design_psu"] * (design.psu is not None)
        return cls(
            design.weight is not None,
            Clusters.of(persons(names), design.lonely_psu) if names else None,
            Replicates.of(design, n_replicates, persons) if design.replicates is not None else None,
            design.df,
        )

    def default(self, *, dependent: bool) -> Variance:
        """`dependent` if there are weights, or a person has several spells or waves."""
        return "replicate" if self.replicates else "design" if self.clusters else "cluster" if dependent else "model"

    def under(self, variance: Variance) -> Self:
        """With only what that variance uses."""
        return replace(
            self,
            clusters=self.clusters if variance == "design" else None,
            replicates=self.replicates if variance == "replicate" else None,
        )

    def df(self, variance: str) -> float | None:
        """Degrees of freedom for t and F, or None for the normal law."""
        if variance == "design" and self.clusters:
            return self.declared_df or max(self.clusters.df, 1)
        if variance == "replicate" and self.replicates:
            return self.declared_df or len(self.replicates.scales) - 1
        return None
