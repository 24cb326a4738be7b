"""A user's data frame as the table that a kind reads, with the columns that it only implies."""

import sys
from collections.abc import Mapping
from typing import Any

import polars as pl

from sojourn.schemas.errors import DataError, StudyError, listing, nearest
from sojourn.schemas.rounding import all_whole

_TIMES = ("entry", "duration", "period")
# The keywords that say which column plays a part, where the tables have another name for that part.
_PARTS = {"id": "person_id"}
OUTCOMES = ("duration", "event", "next_state", "lower", "upper")
ROLES = (*OUTCOMES, "id", "entry", "state", "period", "wave")


def as_polars(data: Any) -> pl.DataFrame:
    """From Polars, lazy or not, pandas, Arrow, or whatever else offers an Arrow stream."""
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.lazy().collect()
    if not hasattr(data, "__arrow_c_stream__"):
        raise StudyError(f"data: give a Polars, pandas or Arrow DataFrame, not a {type(data).__name__}.")
    if is_pandas(data):
        from sojourn.models.categories import with_intervals_as_text

        data = with_intervals_as_text(data)
    return pl.DataFrame(data)


def is_pandas(data: Any) -> bool:
    """Without importing pandas, which many fits never need."""
    return "pandas" in sys.modules and isinstance(data, sys.modules["pandas"].DataFrame)


def with_whole_states(frame: pl.DataFrame) -> pl.DataFrame:
    """The code 1.0 is the state '1', as in a study. pandas holds any whole numbers with a blank among them so."""
    names = [name for name in ("state", "next_state") if name in frame and frame[name].dtype.is_float()]
    return frame.with_columns(pl.col(names).fill_nan(None).cast(pl.String).str.strip_suffix(".0"))


def cast_in_roles(frame: pl.DataFrame, roles: Mapping[str, str]) -> pl.DataFrame:
    """Each role's column, or SQL, under the name that the tables give it. An outcome keeps no other name."""
    made = {}
    for role, given in roles.items():
        try:
            column = pl.col(given) if given in frame else pl.sql_expr(given)
            made[_PARTS.get(role, role)] = frame.with_columns(_role=column)["_role"]
        except pl.exceptions.PolarsError:
            offer = nearest(given, frame.columns)
            raise StudyError(f"{role}: {given!r} is no column of the data, nor SQL over them. {offer}") from None
    outcomes = {given for role, given in roles.items() if role in OUTCOMES} & set(frame.columns)
    return frame.drop(*outcomes, *["person_no"] * ("id" in roles), strict=False).with_columns(**made)


def split_into_periods(spells: pl.DataFrame) -> pl.DataFrame:
    """A duration d has the periods entry + 1 to d, as in the durations layout."""
    if not spells.select(pl.all_horizontal(pl.col("entry", "duration") % 1 == 0).all()).item():
        raise StudyError("this model reads periods, so `duration` and `entry` must be whole numbers. Or use cox.")
    if (instant := spells.filter(pl.col("duration") == pl.col("entry"), event=1)).height:
        raise DataError(
            f"person {listing(instant['person_id'])} has an event but no period at risk. Count periods from 1."
        )
    first, last = pl.col("entry").cast(pl.Int64) + 1, pl.col("duration").cast(pl.Int64)
    periods = spells.filter(last >= first).with_columns(period=pl.int_ranges(first, last + 1)).explode("period")
    ends = pl.col("period") == last
    return periods.with_columns(
        pl.col("event") * ends,
        *[pl.when(ends).then("next_state")] * ("next_state" in spells),
        t_start=pl.col("period") - 1,
        t_stop="period",
        width=1,
    ).drop("entry", "duration", "lower", "upper")


def between_waves(waves: pl.DataFrame) -> pl.DataFrame:
    """The steps from each wave to the calendar's next, with none of a spell's columns."""
    if (lacking := waves.filter(pl.col("state").is_null() | pl.col("wave").is_null())).height:
        raise DataError(
            f"a state or a wave is missing for person {listing(lacking['person_id'].unique(maintain_order=True))}. "
            "Leave unobserved waves out, or call sj.derive_tables first."
        )
    if (twice := waves.filter(pl.struct("person_no", "wave").is_duplicated())).height:
        raise DataError(f"person {listing(twice['person_id'].unique().sort())} has two rows for one wave.")
    follows = (pl.col("person_no").diff() == 0) & (pl.col("wave").rank("dense").cast(pl.Int64).diff() == 1)
    moves = pl.col("state").shift(-1) != pl.col("state")
    return waves.with_columns(
        width=pl.col("wave").diff().shift(-1),
        event=moves.cast(pl.Int32),
        next_state=pl.when(moves).then(pl.col("state").shift(-1)),
    ).filter(follows.shift(-1))


def from_brackets(frame: pl.DataFrame) -> pl.DataFrame:
    """As the durations layout reads `lower` and `upper`: no upper end means censored, and no lower end 0."""
    if "upper" not in frame.columns:
        raise DataError("the column `lower` needs `upper` beside it, with NULL where a spell is censored.")
    lower, upper = (pl.col(name).cast(pl.Float64).fill_nan(None) for name in ("lower", "upper"))
    frame = frame.with_columns(lower.fill_null(0), pl.when(upper.is_finite()).then(upper).alias("upper"))
    if (frame["lower"] > frame["upper"]).any():
        raise DataError("`lower` is above `upper` in some rows.")
    return frame.with_columns(duration=pl.coalesce("upper", "lower"), event=pl.col("upper").is_not_null())


def completed(frame: pl.DataFrame, everyone: pl.DataFrame, *, grouped: bool = False) -> pl.DataFrame:
    """With the columns that a bare frame of durations or periods implies, in key order.

    If `grouped`, a whole duration d that ends in an exit stands for (d - 1, d].
    """
    frame = frame.with_columns(
        pl.col(pl.Categorical, pl.Enum).cast(pl.String),
        pl.col(pl.Boolean).cast(pl.Int32),
        pl.col(pl.Float32).cast(pl.Float64),
    ).with_columns(pl.col(name).cast(pl.String) for name in ("person_id", "state", "next_state") if name in frame)
    if "person_id" in frame and frame["person_id"].has_nulls():
        raise DataError(f"the id is missing in {frame['person_id'].null_count():,} rows.")
    if "person_no" not in frame and "person_id" in frame:
        ids = everyone["person_id"].unique()
        # Whole numbers from 0 sort as their texts do, and faster.
        whole = ids.dtype.is_integer() and bool((ids >= 0).all())
        texts = (ids.sort() if whole else ids).cast(pl.String).to_frame()
        texts = texts if whole else texts.sort(pl.col("person_id").str.len_chars(), "person_id")
        # A person's rows mostly stand together, and a run of them is looked up once.
        run = frame["person_id"].rle_id()
        runs = frame.select("person_id").filter((run != run.shift()).fill_null(True))
        numbers = runs.join(texts.with_row_index("person_no", 1), "person_id", "left", maintain_order="left")[
            "person_no"
        ].cast(pl.Int32)
        frame = frame.with_columns(numbers.gather(run)).drop_nulls("person_no")
    elif "person_no" not in frame:
        frame = frame.with_columns(person_no=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))
    if "event" in frame and not frame["event"].cast(pl.Float64, strict=False).is_in([0.0, 1.0]).fill_null(False).all():
        raise DataError('the column `event` must be 0 or 1 in every row. For other codes, write event="status = 2".')
    implied: dict[str, pl.Expr] = {"person_id": pl.col("person_no").cast(pl.String)}
    if "duration" in frame and "event" in frame:
        times = [name for name in ("entry", "duration") if name in frame and frame[name].dtype.is_numeric()]
        whole = "duration" in times and all_whole(frame.select(times).to_numpy().astype(float))
        frame = frame.with_columns(pl.col(times).round()) if whole else frame
        implied |= {
            "entry": pl.lit(0),
            "lower": (pl.col("duration") - pl.col("event")).clip(0) if whole and grouped else pl.col("duration"),
            "upper": pl.when(pl.col("event") == 1).then("duration"),
        }
        implied["spell"] = pl.int_range(1, pl.len() + 1).over("person_no")
    if "period" in frame:
        width = pl.col("width") if "width" in frame else pl.lit(1)
        implied |= {"width": width, "t_start": pl.col("period") - 1, "t_stop": pl.col("period") - 1 + width}
        implied["spell"] = pl.lit(1)
    if "spell" in implied:
        implied |= {"state": pl.lit("at_risk"), "left_censored": pl.lit(0), "after_gap": pl.lit(0)}
    frame = frame.with_columns(**{name: value for name, value in implied.items() if name not in frame})
    if "event" in frame:
        frame = frame.cast({"event": pl.Int32})
    for name in _TIMES:
        if name in frame and not frame[name].dtype.is_numeric():
            raise DataError(f"the column `{name}` must hold numbers, not {frame[name].dtype}.")
        if name in frame and (lacking := frame.filter(~pl.col(name).is_finite().fill_null(False))).height:
            raise DataError(f"the column `{name}` is missing or infinite for person {listing(lacking['person_id'])}.")
    if "duration" in frame and "entry" in frame:
        wrong = frame.filter((pl.col("duration") < pl.col("entry")) | (pl.col("entry") < 0))
        if wrong.height:
            raise DataError(f"0 <= entry <= duration does not hold for person {listing(wrong['person_id'])}.")
    keys = [name for name in ("person_no", "spell", "period", "wave") if name in frame]
    ahead = pl.lit(True)
    for key in map(pl.col, reversed(keys)):
        ahead = (key > key.shift()) | (key == key.shift()) & ahead
    in_order = frame.select(ahead.slice(1).fill_null(False).all()).item()
    return frame if in_order else frame.sort(keys, maintain_order=True)
