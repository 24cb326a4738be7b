"""What a kind's `fit` hands back."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from sojourn.models.core.arrays import Ints
from sojourn.models.core.estimates import Estimates
from sojourn.models.core.shards import Shards

if TYPE_CHECKING:
    from sojourn.models.core.terms import Terms


class Comparison(NamedTuple):
    against: str
    test: Literal["likelihood_ratio", "wald"]
    chi2: float
    df: int
    p_value: float


@dataclass
class Result:
    """NaN and infinity anywhere in it are stored as NULL."""

    estimates: Estimates | None = None
    # In place of `estimates.table()`, for a kind with its own intervals or notes. Columns may be left out.
    coefficients: pl.DataFrame | None = None
    log_likelihood: float | None = None
    n_parameters: int | None = None
    statistics: dict[str, float | None] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    curves: list[pl.DataFrame] = field(default_factory=list)
    comparisons: list[Comparison] = field(default_factory=list)
    # Rows for other result tables, such as `life_table`, without the column `model`.
    tables: dict[str, pl.DataFrame] = field(default_factory=dict)
    # Plain JSON that `Spec.predict` gets back.
    predictor: dict[str, Any] | None = None
    # Entries of `results.models` that differ from the sample's, such as n_events or variance.
    summary: dict[str, int | str] = field(default_factory=dict)

    # For `compare`: the learned formula, and the frames it was learned on if they are not the sample's.
    terms: "Terms | None" = None
    rows: Shards[pl.DataFrame] | None = None
    # For each copy of the formula's columns, their positions in `estimates`, or -1 for one that a baseline absorbs.
    # By default there is one copy, found by name.
    positions: list[Ints] | None = None


def curve(
    profile: str,
    quantity: str,
    time: ArrayLike,
    estimate: ArrayLike,
    low: ArrayLike = np.nan,
    high: ArrayLike = np.nan,
    error: ArrayLike = np.nan,
) -> pl.DataFrame:
    """Rows of `results.curves`."""
    columns = np.broadcast_arrays(
        *(np.atleast_1d(np.asarray(a, dtype=float)) for a in (time, estimate, low, high, error))
    )
    names = ("time", "estimate", "conf_low", "conf_high", "std_error")
    frame = pl.DataFrame({name: column.copy() for name, column in zip(names, columns, strict=True)})
    return frame.with_columns(profile=pl.lit(profile), quantity=pl.lit(quantity))
