"""Models on a plain data frame, with no warehouse."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any

import polars as pl

from sojourn.models.bare import (
    OUTCOMES,
    ROLES,
    as_polars,
    between_waves,
    cast_in_roles,
    completed,
    from_brackets,
    split_into_periods,
)
from sojourn.models.core.survey import Survey
from sojourn.models.core.table import FrameTable
from sojourn.models.fitted import Data, Fitted
from sojourn.models.plan import fit_planned, parse_models, plan
from sojourn.schemas.derived import Tables
from sojourn.schemas.errors import DataError, FitError, StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.design import Design
from sojourn.schemas.study.series import find_column, resolve


def fit(
    data: Any,
    *,
    design: Mapping[str, Any] | None = None,
    outline: Outline | None = None,
    batch_rows: int | None = None,
    **keys: Any,
) -> Fitted:
    """Fit one model, given by the keys of a study file's `[models.*]` table. Raises FitError if it has no estimate.

    `data` is the table that the kind reads, or the derived tables by name. `design` takes the keys of `[design]`,
    with names of columns for values; the tables of `derive_tables` bring their study's own. `weight` and the keys
    in `ROLES`, such as `duration`, say which column plays that part.
    """
    roles = {role: keys.pop(role) for role in (*ROLES, "weight") if role in keys}
    models = fit_models(data, {"model": keys}, design=design, outline=outline, batch_rows=batch_rows, **roles)
    fitted = list(models.values())
    if len(fitted) > 1:
        raise StudyError(f"these keys give {len(fitted)} models. Use fit_models.")
    if fitted[0].summary["status"] != "ok":
        raise FitError(fitted[0].summary["message"])
    return fitted[0]


def fit_models(
    data: Any,
    models: Mapping[str, Mapping[str, Any]],
    *,
    design: Mapping[str, Any] | None = None,
    outline: Outline | None = None,
    batch_rows: int | None = None,
    weight: str | None = None,
    **roles: str,
) -> dict[str, Fitted]:
    """Fit several models, which may be compared with each other. A failed one has the status 'failed'."""
    frames = _frames(data, roles, models)
    design = design if weight is None else {**(design or {}), "weight": weight}
    bracketed = any("lower" in frame and not {"duration", "time"} & set(frame.columns) for frame in frames.values())
    frames = {name: from_brackets(frame) for name, frame in frames.items()} if bracketed else frames
    everyone = frames.get("persons", next(iter(frames.values())))
    frames = {name: completed(frame, everyone) for name, frame in frames.items()}
    everyone = frames.get("persons", next(iter(frames.values())))
    if isinstance(data, Tables):
        outline = outline or data.derived.outline
    outline = outline or _outline(frames, of_spells="duration" in roles).model_copy(update={"bracketed": bracketed})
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
        if name == "person_spell_period" and name not in frames and "duration" in frame:
            if "duration" in roles and "period" in frame:
                raise StudyError("the spells are split into periods, so rename the data's own column `period`.")
            frame = frame if "period" in frame else split_into_periods(frame)
        elif name == "person_spell_period" and name not in frames and "event" not in frame:
            frame = between_waves(frame) if "wave" in frame and "state" in frame else frame
        if design is not None and declared.weight is not None:
            frame = frame.with_columns(weight=_weights(frame, str(declared.weight)))
        return FrameTable(frame, batch_rows)

    fitted: dict[str, Fitted] = {}
    for planned in plan(specs, outline).values():
        earlier = {name: model.summary for name, model in fitted.items()}
        fitted |= {model.name: model for model in fit_planned(planned, Data(table, outline, survey), earlier)}
    return fitted


def _frames(data: Any, roles: Mapping[str, str], models: Mapping[str, Mapping[str, Any]]) -> dict[str, pl.DataFrame]:
    """The tables by name. A single frame, which serves as whichever is read, has the name ''."""
    for role, given in roles.items():
        if role not in ROLES:
            raise StudyError(f"unknown key {role!r}. {nearest(role, ROLES)}")
        if isinstance(data, Mapping):
            raise StudyError(f"{role}: this names a column of a single frame, and the data is several tables.")
        formulas = " ".join(str(keys.get("formula", "")) for keys in models.values())
        if role in OUTCOMES and given in re.findall(r"[\w.]+", formulas):
            raise StudyError(f"formula: {given!r} is the outcome, so it cannot also be a covariate.")
    if isinstance(data, Mapping):
        return {name: as_polars(frame) for name, frame in data.items()}
    return {"": cast_in_roles(as_polars(data), roles)}


def _outline(frames: Mapping[str, pl.DataFrame], of_spells: bool) -> Outline:
    def levels(name: str) -> list[Any]:
        return sorted(
            {level for frame in frames.values() if name in frame for level in frame[name].drop_nulls().unique()}
        )

    panel = bool(levels("start_wave") or levels("wave")) and not of_spells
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
