"""Models on a plain Polars frame, with no warehouse."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import polars as pl

from sojourn.models.core.survey import Survey
from sojourn.models.core.table import FrameTable
from sojourn.models.fitted import Data, Fitted
from sojourn.models.plan import fit_planned, parse_models, plan
from sojourn.schemas.derived import Tables
from sojourn.schemas.errors import DataError, FitError, StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.design import Design
from sojourn.schemas.study.series import find_column, resolve

Frames = pl.DataFrame | Mapping[str, pl.DataFrame]


def fit(
    data: Frames,
    *,
    design: Mapping[str, Any] | None = None,
    outline: Outline | None = None,
    batch_rows: int | None = None,
    **keys: Any,
) -> Fitted:
    """Fit one model, given by the keys of a study file's `[models.*]` table. Raises FitError if it has no estimate.

    `data` is the table that the kind reads, or the derived tables by name. `design` takes the keys of `[design]`,
    with names of columns for values; the tables of `derive_tables` bring their study's own.
    """
    fitted = list(fit_models(data, {"model": keys}, design=design, outline=outline, batch_rows=batch_rows).values())
    if len(fitted) > 1:
        raise StudyError(f"these keys give {len(fitted)} models. Use fit_models.")
    if fitted[0].summary["status"] != "ok":
        raise FitError(fitted[0].summary["message"])
    return fitted[0]


def fit_models(
    data: Frames,
    models: Mapping[str, Mapping[str, Any]],
    *,
    design: Mapping[str, Any] | None = None,
    outline: Outline | None = None,
    batch_rows: int | None = None,
) -> dict[str, Fitted]:
    """Fit several models, which may be compared with each other. A failed one has the status 'failed'."""
    frames = {"": data} if isinstance(data, pl.DataFrame) else dict(data)
    bracketed = any("lower" in frame and not {"duration", "time"} & set(frame.columns) for frame in frames.values())
    frames = {name: _from_brackets(frame) for name, frame in frames.items()} if bracketed else frames
    everyone = frames.get("persons", next(iter(frames.values())))
    frames = {name: _completed(frame, everyone) for name, frame in frames.items()}
    everyone = frames.get("persons", next(iter(frames.values())))
    if isinstance(data, Tables):
        outline = outline or data.derived.outline
    outline = outline or _outline(frames).model_copy(update={"bracketed": bracketed})
    if isinstance(data, Tables) and design is None:
        declared = data.design
        if "replicate_weights" in frames:
            everyone = everyone.join(frames["replicate_weights"], "person_no")
        survey = Survey.of(declared, partial(_of_persons, everyone), outline.n_replicates)
    else:
        declared = Design.parse(design or {}, "design")
        survey = _survey(declared, everyone)
    specs = parse_models(models, declared)

    def table(name: str) -> FrameTable:
        if name not in frames and "" not in frames:
            raise StudyError(f"the model reads the table {name}, which is not among {listing(frames)}.")
        frame = frames[name if name in frames else ""]
        if design is not None and declared.weight is not None:
            frame = frame.with_columns(weight=_weights(frame, str(declared.weight)))
        return FrameTable(frame, batch_rows)

    fitted: dict[str, Fitted] = {}
    for planned in plan(specs, outline).values():
        earlier = {name: model.summary for name, model in fitted.items()}
        fitted |= {model.name: model for model in fit_planned(planned, Data(table, outline, survey), earlier)}
    return fitted


def _from_brackets(frame: pl.DataFrame) -> pl.DataFrame:
    """As the durations layout reads `lower` and `upper`: no upper end means censored, and no lower end 0."""
    if "upper" not in frame.columns:
        raise DataError("the column `lower` needs `upper` beside it, with NULL where a spell is censored.")
    lower, upper = (pl.col(name).cast(pl.Float64).fill_nan(None) for name in ("lower", "upper"))
    frame = frame.with_columns(lower.fill_null(0), pl.when(upper.is_finite()).then(upper).alias("upper"))
    if (frame["lower"] > frame["upper"]).any():
        raise DataError("`lower` is above `upper` in some rows.")
    return frame.with_columns(duration=pl.coalesce("upper", "lower"), event=pl.col("upper").is_not_null())


def _completed(frame: pl.DataFrame, everyone: pl.DataFrame) -> pl.DataFrame:
    """With the columns that a bare frame of durations or periods implies, in key order."""
    frame = frame.with_columns(
        pl.col(pl.Categorical, pl.Enum).cast(pl.String),
        pl.col(pl.Boolean).cast(pl.Int32),
        pl.col(pl.Float32).cast(pl.Float64),
    ).with_columns(pl.col(name).cast(pl.String) for name in ("person_id", "state", "next_state") if name in frame)
    if "person_no" not in frame and "person_id" in frame:
        ids = everyone["person_id"].cast(pl.String).unique().to_frame()
        ids = ids.sort(pl.col("person_id").str.len_chars(), "person_id").with_row_index("person_no", 1)
        frame = frame.join(ids.cast({"person_no": pl.Int32}), "person_id")
    elif "person_no" not in frame:
        frame = frame.with_columns(person_no=pl.int_range(1, pl.len() + 1, dtype=pl.Int32))
    if "event" in frame and not frame["event"].cast(pl.Float64).is_in([0.0, 1.0]).fill_null(False).all():
        raise DataError("the column `event` must be 0 or 1 in every row.")
    implied: dict[str, pl.Expr] = {"person_id": pl.col("person_no").cast(pl.String)}
    if "duration" in frame and "event" in frame:
        implied |= {
            "entry": pl.lit(0),
            "lower": pl.col("duration"),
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
    if "duration" in frame and "entry" in frame:
        wrong = frame.filter(~(pl.col("duration") >= pl.col("entry")).fill_null(False) | (pl.col("entry") < 0))
        if wrong.height:
            raise DataError(f"0 <= entry <= duration does not hold for person {listing(wrong['person_id'])}.")
    return frame.sort([name for name in ("person_no", "spell", "period", "wave") if name in frame], maintain_order=True)


def _outline(frames: Mapping[str, pl.DataFrame]) -> Outline:
    def levels(name: str) -> list[Any]:
        return sorted(
            {level for frame in frames.values() if name in frame for level in frame[name].drop_nulls().unique()}
        )

    panel = bool(levels("start_wave") or levels("wave")) and "durations" not in frames
    spells, periods = frames.get("spells"), frames.get("person_spell_period")
    varying = []
    if periods is not None and spells is not None:
        shared = [name for name in periods.columns if name in spells and name not in ("event", "next_state")]
        counts = periods.group_by("person_no", "spell").agg(pl.col(set(shared) - {"person_no", "spell"}).n_unique())
        varying = [name for name in shared if name not in ("person_no", "spell") and (counts[name] > 1).any()]
    return Outline(
        layout="wide" if panel else "durations",
        calendar=levels("wave"),
        states=levels("state"),
        destinations=levels("next_state"),
        varying=dict.fromkeys(varying, 0),
        has_periods=periods is None or not periods.is_empty(),
    )


def _weights(frame: pl.DataFrame, name: str) -> pl.Series:
    weights = frame[find_column(name, frame.columns, "design")].cast(pl.Float64)
    wrong = ~(weights.is_finite() & (weights >= 0)).fill_null(False)
    if wrong.any():
        people = frame["person_id"].filter(wrong).unique(maintain_order=True)
        raise DataError(f"design: {name!r} is negative or missing for person {listing(people)}.")
    return weights


def _survey(design: Design, frame: pl.DataFrame) -> Survey:
    if (design.strata, design.psu, design.replicates) == (None, None, None):
        return Survey(weighted=design.weight is not None)
    columns = {"person_no": frame["person_no"]}
    for name, given in (("design_stratum", design.strata), ("design_psu", design.psu)):
        if given is not None:
            columns[name] = frame[find_column(given, frame.columns, "design")].cast(pl.String)
    replicates = resolve(design.replicates, frame.columns, "design").values() if design.replicates else ()
    if replicates:
        columns["weight"] = _weights(frame, str(design.weight))
        columns |= {f"replicate_{number}": _weights(frame, name) for number, name in enumerate(replicates, 1)}
    persons = pl.DataFrame(columns).unique(maintain_order=True)
    if persons["person_no"].is_duplicated().any() or any(column.has_nulls() for column in persons):
        raise DataError("design: each person needs one stratum, one PSU and one set of replicate weights.")
    return Survey.of(design, partial(_of_persons, persons), len(replicates))


def _of_persons(persons: pl.DataFrame, names: list[str]) -> pl.DataFrame:
    return persons.select(pl.col("^(person_no|weight)$"), *names)
