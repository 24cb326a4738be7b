"""The logit of being observed at the next wave, from which attrition weights come."""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, ClassVar, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, PrivateAttr
from scipy import special

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.formula import parse
from sojourn.models.core.newton import Maximum
from sojourn.models.core.regression import Block, Regression
from sojourn.models.core.result import Result
from sojourn.models.core.retention import Chances, Retention
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import Spec, WithFormula
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.attrition.products import KeptSteps, describe, quantile
from sojourn.models.kinds.discrete.engine import Glm
from sojourn.models.kinds.discrete.links import LINKS
from sojourn.schemas.errors import StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier


class _Logit(Glm):
    """statsmodels' GLM where the cells fit in memory. Refits, of which there are many, go by Newton's method."""

    optional = True

    def maximise(self, start: Floats, blocks: Shards[Block] | None = None) -> Maximum:
        return super().maximise(start) if blocks is None else Regression.maximise(self, start, blocks)


class Attrition(WithFormula):
    cap: float | None = Field(None, gt=0, le=1)
    """The quantile at which the weights are capped."""
    weighted: Literal[False] = False
    """The logit is never weighted."""

    keeps_left_censored: ClassVar[bool] = True
    # `exclusions` counts them, among the waves before a gap.
    keeps_absorbing: ClassVar[bool] = True
    _calendar: list[int] = PrivateAttr(default_factory=list)

    def table(self, outline: Outline) -> str:
        return "person_wave"

    def columns(self, outline: Outline) -> list[str]:
        return ["wave", "state"]

    def takes_counts(self) -> bool:
        return True

    def expand(self, name: str, outline: Outline) -> dict[str, Spec]:
        return {name: self.on(outline)}

    def on(self, outline: Outline) -> Self:
        (copy := self.model_copy())._calendar = outline.calendar
        return copy

    def check(self, outline: Outline) -> None:
        if not outline.is_panel:
            raise StudyError("a model of attrition needs a panel, in which people are observed at waves.")
        if self.where or self.profiles:
            raise StudyError("a model of attrition takes no `where` or `profiles`: it follows each person's waves.")

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        """The event is being observed at the calendar's next wave."""
        place = pl.lit(pl.Series(np.searchsorted(self._calendar, frame["wave"].to_numpy())))
        person = pl.col("person_no")
        frame = frame.with_columns(event=((place.diff() == 1) & (person.diff() == 0)).shift(-1, fill_value=False))
        missed = (~pl.col("event")).cum_sum().shift(fill_value=0).over(person)
        return frame.with_columns(pl.col("event").cast(pl.Int32), _returned=missed > 0)

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {
            "n_after_gap": pl.col("_returned"),
            "n_absorbing": pl.col("state").is_in(outline.absorbing),
            "n_final_wave": pl.col("wave") == outline.calendar[-1],
        }

    def fit(self, sample: Sample) -> Result:
        regression, maximum = self._logit(sample, _Logit)
        result = regression.result(maximum, regression.estimates(maximum))
        chances, steps = self._chances(sample, regression, maximum)
        describe(result, steps, chances)
        if lacking := int((chances.known < chances.unbroken).sum()):
            result.warnings.append(
                f"{lacking:,} people lack a covariate of this logit at some wave, so their periods from there on have "
                "no weight and are left out. To keep them, write x.fillna(0) + x.isna() in place of x."
            )
        return result

    def retention(self, sample: Sample) -> Retention:
        """The weights of the study's other models."""
        regression, maximum = self._logit(sample, Regression)
        chances, steps = self._chances(sample, regression, maximum)

        def refits() -> Iterator[tuple[Floats, Iterator[tuple[Ints, Ints, Floats]]]]:
            assert sample.survey.replicates is not None
            # From far out a term could not come back, though this replicate might want it.
            start = regression.start(0.0) if maximum.unbounded.size else maximum.theta
            for multiplier in sample.survey.replicates.multipliers():
                # People of no weight are in the logit, and no replicate moves them.
                reweighted = partial(_reweighted, np.nan_to_num(multiplier, nan=1.0))
                theta = regression.own(regression.maximise(start, regression.blocks.keep(reweighted))).theta
                yield multiplier, steps.map(partial(_change, chances, theta, quantile(steps, theta, self.cap)))

        return Retention(chances, np.array(sample.outline.calendar), refits)

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """Each row's chance of being observed at the next wave."""
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        estimates = Estimates.from_json(stored["estimates"])
        return pl.DataFrame(
            {"observed": np.where(estimates.undetermined(x), np.nan, special.expit(x @ estimates.theta))}
        )

    def _logit(self, sample: Sample, engine: type[Regression]) -> tuple[Regression, Maximum]:
        sample.require_events()
        regression = engine(sample, self.formula, LINKS["logit"])
        return regression, regression.maximise(
            regression.start(special.logit(min(sample.n_events / sample.n_rows, 0.99)))
        )

    def _chances(self, sample: Sample, regression: Regression, maximum: Maximum) -> tuple[Chances, Shards[KeptSteps]]:
        select = {name: identifier(name) for name in ("person_no", "wave", "state", *self.variables())}
        waves = sample.origin.table("person_wave").shards(select, None)
        ends = pl.concat(waves.map(partial(self._ends, sample.outline.absorbing)))
        last = np.zeros((2, ends["person_no"].to_numpy().max() + 1), dtype=np.int32)
        last[:, ends["person_no"].to_numpy()] = ends.select("unbroken", "known").to_numpy().T
        terms, theta = regression.terms, regression.own(maximum).theta
        steps = sample.rows.keep(partial(KeptSteps.of, terms, last[1]))
        return Chances(terms, theta, quantile(steps, theta, self.cap), sample.outline.absorbing, *last), steps

    def _ends(self, absorbing: list[str], frame: pl.DataFrame) -> pl.DataFrame:
        frame = self.extend(frame.with_columns(pl.selectors.float().fill_nan(None)))
        lacks = parse(self.formula).missing(frame) & ~frame["state"].is_in(absorbing)
        wave, missed = pl.col("wave"), pl.col("event") == 0
        return (
            frame.with_columns(_lacks=lacks)
            .filter(missed | pl.col("_lacks"))
            .group_by("person_no")
            .agg(unbroken=wave.filter(missed).min(), known=wave.min())
        )


def _reweighted(multiplier: Floats, block: Block) -> Block:
    return block.reweighted(multiplier)


def _change(chances: Chances, theta: Floats, cap: float, steps: KeptSteps) -> tuple[Ints, Ints, Floats]:
    full = np.minimum(steps.products(chances.theta), chances.cap)
    return steps.person, steps.wave, np.minimum(steps.products(theta), cap) / full
