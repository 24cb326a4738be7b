"""`[design]`: weights, strata, PSUs and replicate weights."""

from typing import Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sojourn.schemas.study.section import Expr, OneOrMore, Section
from sojourn.schemas.study.series import Series, is_series


class Design(Section):
    weight: Series | None = None
    # Left out, it is "start", and a run in which that matters says so.
    weight_at: Literal["start", "end"] | None = None
    strata: Expr | None = None
    psu: Expr | None = None
    fpc: Expr | None = None
    frequency: Expr | None = None
    lonely_psu: Literal["refuse", "certainty", "adjust", "average"] = "refuse"
    replicates: Series | None = None
    # Whether the replicates multiply the weight. Left out, they are judged by their size.
    multipliers: bool | None = None
    method: Literal["fay", "brr", "jackknife", "bootstrap", "sdr"] | None = None
    fay: float | None = Field(None, ge=0, lt=1)
    scale: OneOrMore[float] | None = None
    df: int | None = Field(None, ge=1)
    # The formula of a logit for being observed at the next wave, and the quantile at which its weights are capped.
    attrition: str | None = Field(None, min_length=1)
    attrition_cap: float | None = Field(None, gt=0, le=1)

    @field_validator("weight", "fpc", "frequency", mode="before")
    @classmethod
    def _constant(cls, given: Any) -> Any:
        return str(given) if isinstance(given, int | float) else given

    @property
    def is_clustered(self) -> bool:
        """Whether there is a design to linearise over. With `fpc` alone, it is a simple random sample of people."""
        return (self.strata, self.psu, self.fpc) != (None, None, None)

    @property
    def models(self) -> dict[str, dict[str, Any]]:
        """Those that the design adds to the study's."""
        if self.attrition is None:
            return {}
        return {"attrition": {"kind": "attrition", "formula": self.attrition, "cap": self.attrition_cap}}

    @model_validator(mode="after")
    def _weight_given(self) -> Self:
        if self.weight_at is not None and self.weight is None:
            raise ValueError("`weight_at` needs `weight`")
        if self.attrition_cap is not None and self.attrition is None:
            raise ValueError("`attrition_cap` needs `attrition`")
        if None not in (self.attrition, self.frequency, self.replicates):
            raise ValueError("`attrition` with `replicates` cannot go with `frequency`")
        return self

    @model_validator(mode="after")
    def _replicates_described(self) -> Self:
        if self.replicates is None:
            if (self.method, self.fay, self.scale, self.multipliers) != (None, None, None, None):
                raise ValueError("`method`, `fay`, `scale` and `multipliers` describe `replicates`, which is not given")
            return self
        if self.weight is None:
            raise ValueError("`replicates` needs the full-sample `weight`")
        if is_series(self.weight):
            raise ValueError("a wide file has one set of `replicates` a person, so `weight` cannot vary by wave")
        if (self.method, self.fay, self.scale) == (None, None, None):
            raise ValueError(
                "say how the replicates were made: fay = 0.5, or `method` (brr, jackknife, bootstrap, sdr)"
            )
        if self.method is not None and (self.method == "fay") != (self.fay is not None):
            raise ValueError('`fay`, the perturbation factor, goes with method = "fay" and no other')
        if self.scale is not None and min(self.scale, default=-1) < 0:
            raise ValueError("`scale` must not be negative")
        return self
