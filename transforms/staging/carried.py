"""Covariates and the survey design: the columns that the derived tables carry along."""

from dataclasses import replace

from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.outline import TIMED_ROWS
from sojourn.schemas.study.section import Code, code_text
from sojourn.schemas.study.series import Series, is_series
from sojourn.schemas.tables.declaration import Column
from sojourn.schemas.tables.derived import DESIGN_PSU, DESIGN_STRATUM, WEIGHT, Shape, declare
from sojourn.transforms.staging.doubts import question_values
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage

_SELECT = "Mend the file, or leave them out with [source] where."


def by_wave(stage: Stage, given: Series, calendar: list[int], place: str, may_mix: bool = False) -> Term:
    """A value for each wave: an expression where a row is a wave or an episode, else a series along the calendar."""
    layout = stage.study.layout
    if place in stage.variables:
        return stage.variables[place]
    if layout in TIMED_ROWS:
        if not isinstance(given, str) or is_series(given):
            raise StudyError(f"{place}: in the {layout} layout this is a column or an expression, not a series.")
        return stage.source.expression(given, place)
    return along(stage, stage.study.series_named(given), calendar, place, may_mix)


def along(stage: Stage, series: Series, calendar: list[int], place: str, may_mix: bool = False) -> Term:
    """A series as a list with a value for each wave of the calendar."""
    columns = stage.source.resolve(series, place)
    lacking = [wave for wave in calendar if wave not in columns]
    if len(lacking) == len(calendar):
        raise StudyError(
            f"{place}: its waves ({listing(columns, 4)}) are none of the panel's ({listing(calendar, 4)}). "
            f'Name each wave\'s column, as in {{ {calendar[0]} = "{next(iter(columns.values()))}" }}.'
        )
    if lacking:
        stage.warnings.append(f"{place} has no column for the waves {listing(lacking)}, and is missing there.")
    return stage.source.series([columns.get(wave) for wave in calendar], place, may_mix)


def add_covariates(stage: Stage, calendar: list[int]) -> tuple[dict[str, float | str], dict[str, list[int]]]:
    """Add `fixed_0`, ... and `varying_0`, ...; return the fills and, for durations, each series' waves."""
    covariates = stage.study.covariates
    for at, (name, text) in enumerate(covariates.fixed.items()):
        stage.terms[f"fixed_{at}"] = _fixed(stage, text, f"[covariates] fixed.{name}")
    fills, waves = {}, {}
    for at, (name, varying) in enumerate(covariates.varying.items()):
        place = f"[covariates] varying.{name}"
        if stage.study.layout == "durations":
            waves[name] = list(stage.source.resolve(varying.columns, place))
        term = by_wave(stage, varying.columns, waves.get(name, calendar), place)
        if varying.fill is not None:
            term, fills[name] = _with_fill(term, varying.fill)
        stage.terms[f"varying_{at}"] = term
    return fills, waves


def _fixed(stage: Stage, text: str, place: str) -> Term:
    term = stage.variables.get(place) or stage.source.expression(text, place)
    if term.columns is None:
        return term
    low, high = (Term(f"list_{end}({term.sql})", term.type, place) for end in ("min", "max"))
    both = Term(f"({low.sql} || ' and ' || {high.sql})", "VARCHAR", place)
    if found := stage.source.find(both, "true", Term(f"({low.sql} <> {high.sql})", "BOOLEAN", place)):
        raise DataError(
            f"{place}: the value changes from wave to wave for person {found.person} ({found.value}). "
            "List it under `varying`, or pick one value, as in first_value(x IGNORE NULLS) OVER person."
        )
    return low


def _with_fill(term: Term, fill: Code) -> tuple[Term, float | str]:
    if term.type == "VARCHAR":
        return term, code_text(fill)
    if isinstance(fill, str) or not term.is_number:
        raise StudyError(f"{term.place}: fill = {fill!r} does not suit a covariate of type {term.type}.")
    return (term, int(fill)) if fill == int(fill) and abs(fill) < 2**31 else (term.cast("DOUBLE"), float(fill))


def add_design(stage: Stage, calendar: list[int]) -> None:
    design, source, layout = stage.study.design, stage.source, stage.study.layout
    if design.weight is not None:
        place = "[design] weight"
        if (is_series(design.weight) or place in stage.variables) and layout not in TIMED_ROWS:
            if layout != "wide" or stage.study.recurrence.reported is not None:
                raise StudyError(f"{place}: a weight for each wave needs a panel's own waves. Name one column.")
            name, term = "wave_weight", by_wave(stage, design.weight, calendar, place)
        elif layout in TIMED_ROWS:
            name, term = "weight" if design.replicates else "wave_weight", by_wave(stage, design.weight, [], place)
        else:
            name, term = "weight", source.expression(str(design.weight), place)
        stage.terms[name] = source.number(term).cast("DOUBLE")
    for name, key, text in (("design_stratum", "strata", design.strata), ("design_psu", "psu", design.psu)):
        if text is not None:
            term = source.expression(text, f"[design] {key}")
            whole = term.map("regexp_replace(CAST(", r" AS VARCHAR), '\.0$', '')", "VARCHAR")
            stage.terms[name] = whole if term.type == "DOUBLE" else term.cast("VARCHAR")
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
    if stage.study.source.where is not None and (design.strata or design.psu):
        stage.warnings.append(
            "[source] where removes rows before the design is read. If it empties a PSU or a stratum, standard errors "
            "are wrong: to study a subgroup, select it with a model's `where`, which keeps every PSU."
        )


def check_carried(stage: Stage) -> None:
    """Refuse staged covariates and design columns that the tables cannot carry."""
    terms, layout = stage.terms, stage.study.layout
    for name in terms:
        if name.startswith("fixed_") and layout in TIMED_ROWS:
            stage.refuse_changing(
                name, "List it under `varying`, or pick one value, as in min(x) OVER (PARTITION BY id)."
            )
    question_values(stage)
    for name in ("design_stratum", "design_psu"):
        if name in terms:
            missing = f"{name} IS NULL AND source_row IS NOT NULL"
            stage.refuse(missing, f"{terms[name].place}: the value is missing", _SELECT)
            stage.refuse_changing(name, "A person belongs to one stratum and one PSU.")
    unusable = "NOT coalesce(w >= 0 AND isfinite(w), false)"
    fault, shown = "[design] weight: the weight is negative or missing", "coalesce(CAST(w AS VARCHAR), 'missing')"
    mend = "Mend the file, leave them out with [source] where, or give them a weight of 0."
    if "weight" in terms:
        stage.refuse(unusable, fault, mend, shown, "(SELECT person_id, weight AS w FROM staged)")
    if "wave_weight" in terms:
        cells = "wave_weight AS w, state" if layout != "wide" else "unnest(wave_weight) AS w, unnest(state) AS state"
        rows = f"(SELECT person_id, {cells} FROM staged)"
        stage.refuse(f"state IS NOT NULL AND {unusable}", f"{fault} at an observed wave", mend, shown, rows)
    if "replicates" in terms:
        rows = "(SELECT person_id, unnest(replicates) AS w FROM staged)"
        stage.refuse(unusable, "[design] replicates: a weight is negative or missing", mend, shown, rows)
        for name in ("weight", "replicates"):
            stage.refuse_changing(name, "With replicates, a person has one set of weights.")


def carried_shape(stage: Stage, shape: Shape) -> Shape:
    """The shape with the study's covariates and design columns. A name that a table has already is refused."""
    covariates, terms = stage.study.covariates, stage.terms
    weight = replace(WEIGHT, nullable="wave_weight" in terms)
    design = {"weight": weight, "wave_weight": weight, "design_stratum": DESIGN_STRATUM, "design_psu": DESIGN_PSU}
    shape = replace(
        shape,
        design=tuple(column for name, column in design.items() if name in terms),
        n_replicates=len(terms["replicates"].columns or ()) if "replicates" in terms else 0,
    )
    taken = {
        name: f"the table {table.name} has a column of that name"
        for table in declare(replace(shape, n_replicates=0)).values()
        for name in table.names
    }
    for key, names in (("fixed", covariates.fixed), ("varying", covariates.varying)):
        for name in names:
            if not name.strip() or name.startswith("^") or name == "*" or name.casefold() == "rowid":
                raise StudyError(f"[covariates] {key}: {name!r} cannot be a column's name. Choose another.")
            if name.casefold() in taken:
                raise StudyError(
                    f"[covariates] {key}: the name {name!r} is taken: {taken[name.casefold()]}. "
                    f'Choose another, as in {key} = {{ my_{name} = "..." }}.'
                )
            taken[name.casefold()] = "another covariate has it"
    fixed = (
        Column(name, terms[f"fixed_{at}"].type, f"Fixed covariate: {text}")
        for at, (name, text) in enumerate(covariates.fixed.items())
    )
    varying = (
        Column(name, terms[f"varying_{at}"].type, _varying_comment(given.columns, given.lag))
        for at, (name, given) in enumerate(covariates.varying.items())
    )
    return replace(shape, fixed=tuple(fixed), varying=tuple(varying))


def _varying_comment(series: Series, lag: int) -> str:
    names = [series] if isinstance(series, str) else series if isinstance(series, list) else series.values()
    return f"Varying covariate: {listing(names, 3)}{f' with a lag of {lag}' if lag else ''}"
