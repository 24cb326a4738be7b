"""Staging the survey design: weights, strata, PSUs, population sizes, counts and replicates."""

from dataclasses import replace

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.outline import TIMED_ROWS
from sojourn.schemas.study.series import is_series
from sojourn.schemas.tables.derived import DESIGN, WEIGHT, Shape
from sojourn.transforms.staging.carried import by_person, by_wave
from sojourn.transforms.staging.stage import STAGED, Stage

_SELECT = "Mend the file, or leave them out with [source] where."
_ONE_EACH = {
    "design_stratum": "A person belongs to one stratum and one PSU.",
    "design_psu": "A person belongs to one stratum and one PSU.",
    "design_fpc": "A stratum has one population.",
    "design_frequency": "All of a person's rows stand for the same people.",
}


def add_design(stage: Stage, calendar: list[int]) -> None:
    design, source, layout = stage.study.design, stage.source, stage.study.layout
    if design.weight is not None:
        place = "[design] weight"
        needs_one = design.replicates is not None or stage.study.recurrence.reported is not None
        if (is_series(design.weight) or (place in stage.variables and not needs_one)) and layout not in TIMED_ROWS:
            if layout != "wide" or stage.study.recurrence.reported is not None:
                raise StudyError(f"{place}: a weight for each wave needs a panel's own waves. Name one column.")
            name, term = "wave_weight", by_wave(stage, design.weight, calendar, place)
        elif layout in TIMED_ROWS:
            name, term = "weight" if design.replicates else "wave_weight", by_wave(stage, design.weight, [], place)
        else:
            mend = "With replicates or a reported question, a person of a wide file has one weight."
            name, term = "weight", by_person(stage, str(design.weight), place, mend)
        stage.terms[name] = source.number(term).cast("DOUBLE")
    for name, key, text in (("design_stratum", "strata", design.strata), ("design_psu", "psu", design.psu)):
        if text is not None:
            term = source.expression(text, f"[design] {key}")
            whole = term.map("regexp_replace(CAST(", r" AS VARCHAR), '\.0$', '')", "VARCHAR")
            stage.terms[name] = whole if term.type == "DOUBLE" else term.cast("VARCHAR")
    for key, text in (("fpc", design.fpc), ("frequency", design.frequency)):
        if text is not None:
            stage.terms[f"design_{key}"] = source.number(source.expression(text, f"[design] {key}")).cast("DOUBLE")
    if design.replicates is not None:
        place = "[design] replicates"
        columns = source.members.columns(design.replicates, place)
        if 0 in columns:
            raise StudyError(
                f"{place}: {columns[0]!r} has the number 0, which usually marks the full-sample weight. "
                'Name the replicates alone, as in { from = "rw1", to = "rw80" }.'
            )
        if len(columns) < 2:
            raise StudyError(f"{place}: a variance needs two replicates at least, and this names one.")
        stage.terms["replicates"] = source.number(source.series(list(columns.values()), place)).cast("DOUBLE")
    if stage.study.source.where is not None and design.is_clustered:
        stage.warnings.append(
            "[source] where removes rows before the design is read. If it empties a PSU or a stratum, standard errors "
            "are wrong: to study a subgroup, select it with a model's `where`, which keeps every PSU."
        )


def design_shape(stage: Stage, shape: Shape) -> Shape:
    terms = stage.terms
    columns = [WEIGHT] * ("wave_weight" in terms) + [one for one in DESIGN if one.name in terms]
    return replace(
        shape,
        design=tuple(columns),
        n_replicates=len(terms["replicates"].columns or ()) if "replicates" in terms else 0,
        weight_by_wave="wave_weight" in terms,
        replicates_by_wave={"replicates", "wave_weight"} <= set(terms),
    )


def check_design(stage: Stage) -> None:
    """Refuse what the tables cannot carry. A long file's weight becomes one by wave if its replicates are."""
    terms, layout = stage.terms, stage.study.layout
    for name in (name for name in _ONE_EACH if name in terms):
        stage.refuse(
            f"{name} IS NULL AND source_row IS NOT NULL", f"{terms[name].place}: the value is missing", _SELECT
        )
        stage.refuse_changing(name, _ONE_EACH[name])
    if "design_fpc" in terms:
        mend = "Give the number of PSUs in the population, not the share that was drawn."
        stage.refuse("design_fpc < 1 OR isnan(design_fpc)", "[design] fpc: the value is below 1", mend, "design_fpc")
    if "design_frequency" in terms:
        no_count = "design_frequency NOT BETWEEN 0 AND 1e12 OR design_frequency % 1 <> 0"
        mend = "It counts people. For a sampling weight, use `weight`."
        stage.refuse(no_count, "[design] frequency: the value is no whole number from 0 up", mend, "design_frequency")
        if stage.holds("design_frequency = 0"):
            raise DataError("[design] frequency is 0 in every row.")
    if "replicates" in terms and layout == "long" and _by_wave(stage):
        stage.run("The weight changes by wave", f"ALTER TABLE {STAGED} RENAME weight TO wave_weight")
        terms["wave_weight"] = terms.pop("weight")
    unusable = "NOT coalesce(w >= 0 AND isfinite(w), false)"
    fault, shown = "[design] weight: the weight is negative or missing", "coalesce(CAST(w AS VARCHAR), 'missing')"
    mend = "Mend the file, leave them out with [source] where, or give them a weight of 0."
    if "weight" in terms:
        stage.refuse(
            unusable, fault, mend, shown, "(SELECT person_id, weight AS w FROM staged WHERE source_row NOT NULL)"
        )
    if "wave_weight" in terms:
        cells = "wave_weight AS w, state" if layout != "wide" else "unnest(wave_weight) AS w, unnest(state) AS state"
        rows = f"(SELECT person_id, {cells} FROM staged)"
        stage.refuse(f"state IS NOT NULL AND {unusable}", f"{fault} at an observed wave", mend, shown, rows)
    if "replicates" in terms:
        # Someone of no weight adds nothing, and may have no replicates. A replicate weight may be negative.
        used = "weight > 0" if "weight" in terms else "wave_weight > 0 AND state NOT NULL"
        cells = "unnest(replicates)" if "weight" in terms else "unnest(coalesce(replicates, [NULL]))"
        rows = f"(SELECT person_id, {cells} AS w FROM staged WHERE {used})"
        stage.refuse("NOT coalesce(isfinite(w), false)", "[design] replicates: a weight is missing", mend, shown, rows)
        for name in ("weight", "replicates") if "weight" in terms else ():
            stage.refuse_changing(name, "A person has one set of weights, unless a long file's replicates change too.")


def _by_wave(stage: Stage) -> bool:
    """Whether the replicates change within a person; if they are multipliers, the weight's changing will do."""
    value = "hash(replicates, weight)" if stage.study.design.multipliers else "hash(replicates)"
    people = "staged WHERE source_row NOT NULL GROUP BY person_id"
    return bool(stage.fetch(f"SELECT 1 FROM {people} HAVING min({value}) <> max({value}) LIMIT 1"))
