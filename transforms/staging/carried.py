"""Covariates: the columns that the derived tables carry along."""

import re
from dataclasses import replace

from sojourn.schemas.errors import DataError, StudyError, listing
from sojourn.schemas.outline import TIMED_ROWS
from sojourn.schemas.study.section import Code, code_text
from sojourn.schemas.study.series import Series, is_series
from sojourn.schemas.tables.declaration import Column
from sojourn.schemas.tables.derived import Shape, declare
from sojourn.transforms.staging.doubts import question_values
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage


def by_wave(stage: Stage, given: Series, calendar: list[int], place: str, may_mix: bool = False) -> Term:
    """A value for each wave: an expression where a row is a wave or an episode, else a series along the calendar."""
    layout = stage.study.layout
    if place in stage.variables:
        return stage.variables[place]
    if layout in TIMED_ROWS:
        if not isinstance(given, str) or is_series(given):
            raise StudyError(f"{place}: in the {layout} layout this is a column or an expression, not a series.")
        if re.search(r"\blead\s*\(", given, re.IGNORECASE):
            stage.looking_ahead.add(place)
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
        mend = "List it under `varying`, or pick one value, as in first_value(x IGNORE NULLS) OVER person."
        stage.terms[f"fixed_{at}"] = by_person(stage, text, f"[covariates] fixed.{name}", mend)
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


def by_person(stage: Stage, text: str, place: str, mend: str) -> Term:
    """An expression with one value a row. In a wide file, one that changes from wave to wave is refused."""
    term = stage.variables.get(place) or stage.source.expression(text, place)
    if term.columns is None:
        return term
    low, high = (Term(f"list_{end}({term.sql})", term.type, place) for end in ("min", "max"))
    both = Term(f"({low.sql} || ' and ' || {high.sql})", "VARCHAR", place)
    if found := stage.source.find(both, "true", Term(f"({low.sql} <> {high.sql})", "BOOLEAN", place)):
        raise DataError(
            f"{place}: the value changes from wave to wave for person {found.person} ({found.value}). {mend}"
        )
    return low


def _with_fill(term: Term, fill: Code) -> tuple[Term, float | str]:
    if term.type == "VARCHAR":
        return term, code_text(fill)
    if isinstance(fill, str) or not term.is_number:
        raise StudyError(f"{term.place}: fill = {fill!r} does not suit a covariate of type {term.type}.")
    return (term, int(fill)) if fill == int(fill) and abs(fill) < 2**31 else (term.cast("DOUBLE"), float(fill))


def check_carried(stage: Stage) -> None:
    """Refuse staged covariates that the tables cannot carry."""
    terms, layout = stage.terms, stage.study.layout
    for name in terms:
        if name.startswith("fixed_") and layout in TIMED_ROWS:
            stage.refuse_changing(
                name, "List it under `varying`, or pick one value, as in min(x) OVER (PARTITION BY id)."
            )
    question_values(stage)


def carried_shape(stage: Stage, shape: Shape) -> Shape:
    """The shape with the study's covariates. A name that a table has already is refused."""
    covariates, terms = stage.study.covariates, stage.terms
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
