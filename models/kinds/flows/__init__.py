"""State shares and gross flows, as weighted proportions."""

from typing import ClassVar

import polars as pl
from pydantic import Field, field_validator

from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec
from sojourn.models.kinds.flows.proportions import proportions
from sojourn.models.occupancy.periods import ENDS_IN, OTHER_WIDTHS, require_states, row_counts, unknown_ends
from sojourn.models.risk_sets.strata import Strata
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import OneOrMore

_MOST_STRATA = 20_000


class _Waves(Spec):
    """The observed waves, of which shares are taken."""

    by: OneOrMore[str] = Field(default_factory=list)
    """Columns whose values make the strata, read at a period's start."""

    keeps_left_censored: ClassVar[bool] = True
    keeps_absorbing: ClassVar[bool] = True

    @field_validator("by")
    @classmethod
    def _once_each(cls, names: list[str]) -> list[str]:
        if "state" in names:
            raise ValueError("leave out `state`: shares and flows are by state already")
        return list(dict.fromkeys(names))

    def table(self, outline: Outline) -> str:
        return "person_wave"

    def columns(self, outline: Outline) -> list[str]:
        return ["wave", "state"]

    def takes_counts(self) -> bool:
        return True

    def covariates(self) -> list[str]:
        return self.by


class Flows(_Waves):
    def table(self, outline: Outline) -> str:
        return "person_spell_period"

    def columns(self, outline: Outline) -> list[str]:
        return ["width", "state", "next_state"]

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(_next=ENDS_IN).with_columns(event=(pl.col("_next") != pl.col("state")).cast(pl.Int32))

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return unknown_ends(outline)

    def check(self, outline: Outline) -> None:
        require_states(self.kind, outline)

    def fit(self, sample: Sample) -> Result:
        result, tables = Result(), []
        if waves := self._waves(sample, result.warnings):
            # One variance serves both tables, and a person's waves are never independent.
            if waves.robust and not sample.robust:
                sample = sample.origin.draw(self.model_copy(update={"variance": waves.variance}))
                result.summary["variance"] = waves.variance
            shares = proportions(waves, Strata.of(waves.rows, self.by, _MOST_STRATA), None, "state")
            tables.append(shares.with_columns(quantity=pl.lit("share")))
            result.statistics["n_waves"] = waves.n_rows
            result.statistics |= {f"{name}[waves]": n for name, n in waves.left_out.items()}
        flows = proportions(sample, Strata.of(sample.rows, self.by, _MOST_STRATA), "state", "_next")
        tables.append(flows.rename({"_next": "next_state"}).with_columns(quantity=pl.lit("probability")))
        result.tables["flows"] = pl.concat(tables, how="diagonal")
        result.warnings += self._unlike_widths(sample)
        return result

    def _waves(self, sample: Sample, warnings: list[str]) -> Sample | None:
        """None if the data has no waves, or if the keys choose rows by what only a period has."""
        if not sample.outline.is_panel or "next_state" in (known := sample.origin.table("person_wave").columns):
            return None
        own = [name for name in sample.origin.table("person_spell_period").columns if name not in known]
        if used := [*(name for name in self.by if name in own), *mentioned(self.where or "", own)]:
            warnings.append(f"There are no shares, since a period has `{used[0]}` and a wave has not.")
            return None
        if self.left_censored == "drop":
            warnings.append("The shares are of all observed waves, those of left-censored spells too.")
        keys = dict(self)
        keys["variance"] = sample.variance if sample.robust else self.variance
        return sample.origin.draw(_Waves(**keys))

    def _unlike_widths(self, sample: Sample) -> list[str]:
        if len(sample.widths) == 1:
            return []
        counts = row_counts(sample.rows, *dict.fromkeys([*self.by, "width"]))
        commonest = counts.group_by(self.by or pl.lit(0)).agg(pl.max("_n"))["_n"].sum()
        if (share := 1 - int(commonest) / int(counts["_n"].sum())) <= OTHER_WIDTHS:
            return []
        return [
            f"{share:.0%} of the periods differ in width from the rest of their stratum, so a probability is over no "
            'one length of time. Add "wave" to `by`, or use kind = "markov".'
        ]
