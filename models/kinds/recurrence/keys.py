"""What the kinds that read a recurrence table share."""

from collections.abc import Iterable
from typing import ClassVar, Literal

import polars as pl

from sojourn.models.core.spec import Spec
from sojourn.schemas.errors import StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import mentioned


class OnRecurrence(Spec):
    direction: Literal["backward", "forward"] = "backward"
    """The time since the last event, or until the next."""

    keeps_left_censored: ClassVar[bool] = True

    def table(self, outline: Outline) -> str:
        return f"{self.direction}_recurrence"

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {"n_zero_length": (pl.col("time") <= 0) & (pl.col("event") == 0)}

    def check(self, outline: Outline) -> None:
        if outline.layout == "durations":
            raise StudyError(
                "recurrence times come from a panel, or from a survey question. For a file of such answers, use the "
                "wide layout with [recurrence] reported."
            )

    def outcomes(self, outline: Outline) -> dict[str, str]:
        found = dict.fromkeys(
            ("event", "lower", "upper", "time"), "It is the recurrence time, or says if that is censored."
        )
        if self.direction == "backward":
            found["prior_events"] = (
                "The more events a window holds, the more recent the last one is, so the hazard seems to rise with "
                'their number even when it is constant (Allison 1985, section 5). With direction = "forward" it is '
                "valid."
            )
        return found

    def cautions(self, outline: Outline, used: Iterable[str]) -> list[str]:
        """About the varying covariates among `used` and in `where`."""
        varying = [name for name in outline.varying if name in used or mentioned(self.where or "", [name])]
        if self.direction == "forward" or not varying:
            return []
        return [
            f"{', '.join(varying)}: taken from the wave before the last event, so unknown for everyone with no event "
            "in the panel. Leaving them out overstates the hazard and can bias every effect. Use a fixed covariate "
            'from before the window, the forward direction, or the formula of hazard = "time".'
        ]
