"""A multistate life table from a multinomial logit for each origin state."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import polars as pl
from pydantic import PrivateAttr

from sojourn.models.core.arrays import levels_of
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.kinds.multistate.matrices import Steps
from sojourn.models.logits.fitting import Logits
from sojourn.models.occupancy.keys import WithSpan
from sojourn.models.occupancy.periods import ENDS_IN, OTHER_WIDTHS, require_states, row_counts, unknown_ends
from sojourn.models.occupancy.table import Process, life_tables
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline


class Multistate(WithSpan):
    # The commonest width, once it is known that there are others.
    _step: float | None = PrivateAttr(None)

    def table(self, outline: Outline) -> str:
        return "person_spell_period"

    def columns(self, outline: Outline) -> list[str]:
        return ["width", "state", "next_state", *["wave"] * outline.is_panel, *self.clock_columns()]

    def takes_counts(self) -> bool:
        return True

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        return frame.with_columns(_next=ENDS_IN).with_columns(event=(pl.col("_next") != pl.col("state")).cast(pl.Int32))

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        absorbed = pl.col("state").is_in([*outline.absorbing, *self.absorbing])
        tests = unknown_ends(outline) | {"n_left_absorbing": absorbed & (pl.col("event") == 1), "n_absorbing": absorbed}
        return tests if self._step is None else tests | {"n_other_width": _width() != self._step}

    def check(self, outline: Outline) -> None:
        require_states(self.kind, outline)
        super().check(outline)
        for name in {"period", "t_start", "t_stop"} & {self.clock, *self.variables()}:
            raise StudyError(
                f"{name!r} is the time in the spell, but here a move depends only on the present state and "
                'covariates. For a hazard that changes with duration, use kind = "multinomial".'
            )

    def fit(self, sample: Sample) -> Result:
        step = float(sample.widths[0])
        if len(sample.widths) > 1:
            widths = row_counts(sample.rows, _width())
            step = float(widths.sort("_n", "width", descending=[True, False])["width"][0])
            (even := self.model_copy())._step = step
            sample = sample.origin.draw(even)
        if not sample.n_events:
            raise FitError(f"none of the {sample.n_rows:,} periods ends in another state.")
        steps = Steps.of(levels_of(sample.rows, "state", "_next"))
        rows = sample.rows.view(steps.numbered)
        result = Logits(sample, self.formula, steps.moves, rows).fitted()
        assert result.estimates is not None and result.terms is not None and result.predictor is not None
        result.predictor |= steps.to_json() | {"step": step}
        result.summary |= {name: getattr(sample, name) for name in ("n_persons", "n_rows", "n_events")}
        result.warnings += self.cautions(
            sample, [s for s, left in zip(steps.states, steps.left, strict=True) if not left]
        )
        result.statistics["step"] = step
        if other := sample.left_out.get("n_other_width"):
            result.statistics["n_other_width"] = other
            if (share := other / (other + sample.n_rows)) > OTHER_WIDTHS:
                result.warnings.append(
                    f'{share:.0%} of the periods are not {step:g} wide, and are left out. kind = "markov" uses all.'
                )
        if self.span:
            matrices = partial(steps.matrices, step)
            process = Process(steps.states, steps.reachable, steps.left, result.terms, result.estimates, step, matrices)
            life_tables(self, sample, rows, process, result)
        elif self.profiles:
            result.warnings.append("`profiles` is not used without `clock` and `span`.")
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """The chance of each move in one step. With a column `state`, that of ending the step in each state."""
        return Steps.from_json(stored).predict(stored, frame)


def _width() -> pl.Expr:
    """Without the rounding that a difference of fractional times has."""
    return pl.col("width").cast(pl.Float64).round_sig_figs(9)
