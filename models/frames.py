"""Models on a plain data frame, with no warehouse."""

import re
from collections.abc import Mapping
from functools import cache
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
    is_pandas,
    split_into_periods,
    with_whole_states,
)
from sojourn.models.core.table import FrameTable
from sojourn.models.designs import survey_of_columns, survey_of_tables, weights, weights_by_wave
from sojourn.models.fitted import Data, Fitted
from sojourn.models.plan import fit_planned, parse_models, plan, planned_outline, with_attrition
from sojourn.schemas.derived import Tables
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.design import Design
from sojourn.schemas.tables.derived import OF_SPELLS, PERIODS, PERIODS_OF_SPELLS

_SPELL_KINDS = ("life_table", "discrete", "taxonomy", "multinomial", "cox", "parametric")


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
    logit = models.pop("attrition", None)
    fitted = list(models.values())
    if len(fitted) > 1:
        raise StudyError(f"these keys give {len(fitted)} models. Use fit_models.")
    if fitted[0].summary["status"] != "ok":
        raise FitError(fitted[0].summary["message"])
    if logit and logit.summary["message"]:  # it is not returned, so its warnings go with the model
        message = "\n".join(filter(None, (fitted[0].summary["message"], logit.summary["message"])))
        fitted[0].tables["models"] = fitted[0].tables["models"].with_columns(message=pl.lit(message))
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
    if is_pandas(data):
        from sojourn.models.categories import with_factors

        models = {name: with_factors(keys, data) for name, keys in models.items()}
    design = design if weight is None else {**(design or {}), "weight": weight}
    bracketed = any("lower" in frame and not {"duration", "time"} & set(frame.columns) for frame in frames.values())
    frames = {name: from_brackets(frame) for name, frame in frames.items()} if bracketed else frames
    everyone = frames.get("persons", next(iter(frames.values())))
    grouped = any(keys.get("time") == "grouped" for keys in models.values())
    frames = {name: completed(frame, everyone, grouped=grouped) for name, frame in frames.items()}
    if isinstance(data, Tables):
        outline = outline or data.derived.outline
    outline = outline or _outline(frames, of_spells="duration" in roles).model_copy(update={"bracketed": bracketed})
    if isinstance(data, Tables) and design is None:
        declared = data.design
        survey = survey_of_tables(declared, frames, outline.n_replicates)
    else:
        declared = Design.parse(design or {}, "design")
        survey = survey_of_columns(declared, frames)
        outline = outline.model_copy(update={"weights_by_wave": weights_by_wave(declared, frames, survey)})
    specs, outline = parse_models(models, declared), planned_outline(outline, declared)

    @cache
    def rows(name: str) -> pl.DataFrame:
        if name == PERIODS_OF_SPELLS:
            periods, spells = rows(PERIODS), frames.get("spells", frames.get("", pl.DataFrame()))
            lent = [column for column in OF_SPELLS if column in spells and column not in periods]
            keys = ["person_no", "spell"]
            return periods.join(spells.select(*keys, *lent), keys, maintain_order="left") if lent else periods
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
            frame = frame.with_columns(weight=weights(frame, str(declared.weight)))
        return frame

    def table(name: str) -> FrameTable:
        return FrameTable(rows(name), batch_rows)

    fitted: dict[str, Fitted] = {}
    source = with_attrition(Data(table, outline, survey), declared)
    for planned in plan(specs, outline).values():
        earlier = {name: model.summary for name, model in fitted.items()}
        fitted |= {model.name: model for model in fit_planned(planned, source, earlier)}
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
    frame = cast_in_roles(as_polars(data), roles)
    if {"wave", "state"} <= set(frame.columns) and {"period", *OUTCOMES}.isdisjoint(frame.columns):
        for kind in (keys["kind"] for keys in models.values() if keys.get("kind") in _SPELL_KINDS):
            raise StudyError(
                f"a {kind} model reads spells, and the data has a row for each wave. Fit it to sj.derive_tables(data, "
                'source={"layout": "long", "id": ...}, panel={"wave": ..., "state": ...}, covariates=...).'
            )
    # A Polars frame that is given as a table keeps its states as they print.
    return {"": with_whole_states(frame) if roles or not isinstance(data, pl.DataFrame) else frame}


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
        # A frame of spells may have covariates under the names of a period's columns.
        fixed=[
            name
            for name in ("period", "wave", "width", "seam")
            if {name, "duration"} <= set(frames.get("", pl.DataFrame()).columns)
        ],
        varying=dict.fromkeys(varying, 0),
        has_periods=periods is None or not periods.is_empty(),
    )
