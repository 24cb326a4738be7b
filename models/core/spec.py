"""The base of every kind of model: its keys in the study file, and the hooks through which it gets its rows."""

from collections.abc import Mapping
from typing import Any, ClassVar, Literal

import polars as pl
from pydantic import Field

from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.survey import Variance
from sojourn.schemas.errors import StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned
from sojourn.schemas.study.section import Code, Expr, OneOrMore, Section, State
from sojourn.schemas.tables.derived import PERIODS

_TIMES = ("entry", "duration", "lower", "upper", "t_start", "t_stop", "time")
OF_PERIODS = ("period", "t_start", "t_stop", "width", "wave", "seam")
_UNKNOWN_YET = "It is known only when the spell ends."
_EXIT = dict.fromkeys(("event", "next_state"), f"{_UNKNOWN_YET} For one kind of exit, use `to`.")
LENGTH = dict.fromkeys(("duration", "lower", "upper", "end_wave", "censor_reason"), _UNKNOWN_YET)


class Spec(Section):
    """A kind overrides `fit`, and whichever other hooks it needs."""

    kind: str
    """Which model to fit."""
    where: Expr | None = None
    """SQL over the model's table, for the rows to fit. States are text: `state = '2'`."""
    left_censored: Literal["drop", "keep"] | None = None
    """Left-censored spells are dropped, except by the kinds that are valid for them. In the others, `"keep"` treats
    them as new."""
    variance: Variance | None = None
    """How errors are worked out. Left out, it follows from the design and the rows."""
    weighted: bool = True
    """`false` ignores the declared weight."""

    # Whether the estimator is valid for left-censored spells, and so keeps them by default.
    keeps_left_censored: ClassVar[bool] = False
    keeps_absorbing: ClassVar[bool] = False
    # Whether it can read a spell's periods in place of the spell, and does when something changes within spells.
    splits_spells: ClassVar[bool] = False
    # Whether it reads `person_wave`, and `extend` makes each wave the step to the person's next one.
    pairs_waves: ClassVar[bool] = False

    @property
    def drops_left_censored(self) -> bool:
        return self.left_censored == "drop" or not (self.left_censored or self.keeps_left_censored)

    def table(self, outline: Outline) -> str:
        """The derived table that holds the model's rows."""
        if not self.splits_spells:
            return "spells"
        changing = [name for name in (*OF_PERIODS, *outline.varying) if name not in outline.fixed]
        named = any(name in changing for name in (*self.variables(), *self.covariates()))
        in_sql = any(mentioned(sql, changing) for sql in (self.where or "", *self.expressions().values()))
        return PERIODS if named or in_sql or outline.holes or (self.weighted and outline.weights_by_wave) else "spells"

    def allows_landmark(self) -> bool:
        """Whether it uses only the risk set at each duration, and so is valid for the spells that outlast one."""
        return False

    def joins_rows(self) -> bool:
        """Whether a person's rows have one likelihood, as under frailty, which then takes one weight."""
        return bool(getattr(self, "frailty", None))

    def reads_exit(self) -> bool:
        """Whether `fit` reads the column `exit`, which a covariate of that name would hide."""
        return False

    def takes_counts(self) -> bool:
        """Whether it is right when `_w` includes `[design] frequency`. If not, each person is written out."""
        return False

    def columns(self, outline: Outline) -> list[str]:
        """The table's own columns that `fit` reads, besides `person_no` and `event`. They may hold NULL."""
        return ["entry", "duration"]

    def times(self, outline: Outline) -> list[str]:
        """Those of `columns` that are times on one clock. Values that differ only by rounding are made equal."""
        return [name for name in self.columns(outline) if name in _TIMES]

    def marks(self) -> list[float]:
        """Times that the keys name, such as breaks. A time that differs from one only by rounding becomes it."""
        return []

    def outcomes(self, outline: Outline) -> dict[str, str]:
        """The table's columns that no key may use as an input, each with the reason."""
        return _EXIT | LENGTH if self.table(outline) == "spells" else _EXIT

    def variables(self) -> list[str]:
        """The table's columns that the formula uses."""
        return []

    def covariates(self) -> list[str]:
        """Columns named in keys such as `by`. A row that lacks one is left out and counted in `n_dropped`."""
        return []

    def expressions(self) -> dict[str, str]:
        """Further columns, by their SQL over the table. A row that lacks one is left out like the above."""
        return {}

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        """Add columns to a shard while it still has the rows that will be left out."""
        return frame

    def made_columns(self) -> list[str]:
        """Names that a formula may use although the table lacks them, because `fit` makes them."""
        return []

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        """Rows to leave out, by the name of their count in `results.statistics`. They see `event` before `to`."""
        if self.table(outline) == "spells" and {"entry", "duration"} <= set(self.columns(outline)):
            return {"n_zero_length": (pl.col("duration") <= pl.col("entry")) & (pl.col("event") == 0)}
        return {}

    def redrawn(self, sample: Sample) -> "Spec | None":
        """The model whose rows to draw instead, if which rows count depends on the sample as a whole."""
        return None

    def check(self, outline: Outline) -> None:
        """Raise StudyError if the study's data cannot serve this model. Keys alone are for pydantic validators."""

    def expand(self, name: str, outline: Outline) -> dict[str, "Spec"]:
        """The models that this table of the study stands for, by name."""
        return {name: self}

    def fit(self, sample: Sample) -> Result:
        raise NotImplementedError

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """Predicted columns for the rows of `frame`, from the `Result.predictor` of an earlier fit."""
        raise StudyError(f"a model of kind {self.kind!r} has no covariates to predict from.")


class WithExit(Spec):
    """A model of exits, which `to` can narrow to some destinations."""

    to: OneOrMore[State] | None = Field(None, min_length=1)
    """The destination, or a list of them, that counts as the event. Left out, every exit does. `"*"` fits each as
    `<name>.<state>`."""

    def expand(self, name: str, outline: Outline) -> dict[str, Spec]:
        if self.to is None:
            return {name: self}
        if not outline.destinations:
            raise StudyError(
                f"no spell leads to {listing(self.to)}. `to` needs destinations: a panel of states, or exits with "
                "a [durations] next_state."
            )
        if self.to == ["*"]:
            return {f"{name}.{state}": self.model_copy(update={"to": [state]}) for state in outline.destinations}
        known = {*outline.states, *outline.destinations}
        for state in self.to:
            if state == "attrition" and state not in known:
                raise StudyError('to = "attrition" needs [spells] attrition = "exit".')
            if state not in known:
                raise StudyError(f"to: {state!r} is not a state. {nearest(state, sorted(known))}")
        return {name: self}


class WithFormula(Spec):
    formula: str = "1"
    """The right-hand side, such as `0 + C(period) + female`."""
    compare: OneOrMore[str] = Field(default_factory=list)
    """A nested model, or a list of them, to test against."""
    profiles: dict[str, dict[str, list[Code] | Code]] = Field(default_factory=dict)
    """Named sets of covariate values, for which to store fitted curves."""

    def variables(self) -> list[str]:
        # Kinds with no formula need not wait for formulaic to load.
        from sojourn.models.core.formula import parse

        return [name for name in parse(self.full_formula()).variables if name not in self.made_columns()]

    def full_formula(self) -> str:
        """The formula with any terms that the kind adds to it."""
        return self.formula

    def restrictions(self, smaller: Spec) -> list[str] | None:
        """The terms outside the formula that are 0 in `smaller`; None if no such terms turn this model into it.

        Whether the two formulas nest is found from the data.
        """
        return [] if self.same_apart_from(smaller) else None

    def on_own_rows(self, smaller: Spec, outline: Outline) -> Spec:
        """`smaller` as it would read this model's table, where the choice of table does not change its likelihood."""
        return smaller

    def same_apart_from(self, other: Spec, *keys: str) -> bool:
        """Whether the two have one likelihood, leaving aside their formulas, their rows and `keys`."""
        aside = {"formula", "compare", "profiles", "variance", "where", "left_censored", "weighted", "to", *keys}
        return type(other) is type(self) and self.model_dump(exclude=aside) == other.model_dump(exclude=aside)
