"""`[design]`: weights, strata, PSUs and replicate weights."""

from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sojourn.schemas.study.section import Expr, OneOrMore, Section, or_type
from sojourn.schemas.study.series import Series, is_series


class Design(Section):
    weight: Annotated[Series, or_type("number")] | None = None
    """An expression, or in a wide panel a series. In long, episode and period files it may change from row to row."""
    weight_at: Literal["start", "end"] | None = None
    """The wave of a period that gives it its weight. Left out, it is `"start"`, and a run warns where that matters."""
    strata: Expr | None = None
    """An expression, stored as `design_stratum`. A person has one, never missing."""
    psu: Expr | None = None
    """An expression, stored as `design_psu`. A person has one, never missing."""
    fpc: Expr | None = None
    """An expression, stored as `design_fpc`: the number of PSUs in the population of the person's stratum."""
    frequency: Expr | None = None
    """An expression, stored as `design_frequency`: how many people a row of a file of counts stands for."""
    lonely_psu: Literal["refuse", "certainty", "adjust", "average"] = "refuse"
    """What a stratum with one PSU adds to the variance."""
    replicates: Series | None = None
    """A series such as `"rw{n}"`, stored in `replicate_weights`. Only in a long file may they and the `weight` change
    by wave."""
    multipliers: bool | None = None
    """Whether the replicates are factors on the weight. Left out, they are judged by their size."""
    method: Literal["fay", "brr", "jackknife", "bootstrap", "sdr"] | None = None
    """How the replicates were made."""
    fay: float | None = Field(None, ge=0, lt=1)
    """Fay's perturbation factor, such as 0.5."""
    scale: OneOrMore[float] | None = None
    """The factor on the replicates' squared distances: one for all, or one for each."""
    df: int | None = Field(None, ge=1)
    """The design's degrees of freedom, in place of those worked out."""
    attrition: str | None = Field(None, min_length=1)
    """The formula of a logit for being observed at the next wave, from which attrition weights are made."""
    attrition_cap: float | None = Field(None, gt=0, le=1)
    """The quantile at which those weights are capped, such as 0.99."""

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
