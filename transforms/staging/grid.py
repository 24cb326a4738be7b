"""Laying the source out as a grid of persons and waves, and bringing what is worked out there back beside its rows."""

from collections.abc import Mapping
from dataclasses import replace

from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.sql import identifier
from sojourn.transforms.expressions.binding import storable, types_of
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.carried import along
from sojourn.transforms.staging.source import GAPS, VALUES, Term
from sojourn.transforms.staging.stage import Stage
from sojourn.transforms.variables.blueprint import GridColumn
from sojourn.transforms.variables.grid import FIRST, GridBuilder
from sojourn.transforms.variables.uses import Uses, fixed_keys, lagged_keys, needs_grid, state_key

# The cells that are gathered into lists at a time. DuckDB cannot spill a list.
_CELLS = 2_000_000


def _state_series(stage: Stage, uses: Uses) -> list[GridColumn]:
    made_of = uses.blueprint.ancestors(uses.outputs[state_key(stage.study)[0]])
    return [column for name, column in uses.blueprint.columns.items() if name in made_of and column.series]


def derived_calendar(stage: Stage, uses: Uses) -> list[int]:
    """The waves of all the series that the state of a wide file depends on."""
    place, text = state_key(stage.study)
    series = _state_series(stage, uses)
    if not series:
        raise StudyError(
            f'{place}: {text!r} should name a column for each wave, as "emp{{wave}}" does, '
            "or be made from a series that is named under [series]."
        )
    return sorted({wave for column in series for wave in stage.source.resolve(column.series or "", column.place)})


def add_variables(stage: Stage, uses: Uses, calendar: list[int]) -> None:
    """Work out the study's variables, and fill `stage.variables`."""
    source, blueprint, is_wide = stage.source, uses.blueprint, stage.study.layout == "wide"
    (_lay_out_wide if is_wide else _lay_out_long)(stage, uses, calendar)
    grid = GridBuilder(blueprint, source.binder, stage.linked, stage.run, source.id_of)
    grid.complete(uses.outputs.values())
    stage.warnings += grid.warnings
    stage.tally.update(grid.tally)

    types = types_of(source.con, grid.table)
    values = {}
    for at, (place, name) in enumerate(uses.outputs.items(), 1):
        kind = storable(types[name], blueprint.columns[name].text or name, place)
        values[place] = identifier(name) if kind == types[name] else f"CAST({identifier(name)} AS {kind})"
        columns = tuple(calendar) if is_wide else None
        stage.variables[place] = Term(f"__value_{at}", kind, place, columns)
        if blueprint.columns[name].looks_ahead:
            stage.looking_ahead.add(place)
    if values:
        has_gaps = False
        if is_wide:
            _gather(stage, grid.table, values, len(calendar))
        else:
            has_gaps = _scatter(stage, grid.table, values)
        _count_unreported(stage, grid.table, values)
        source.attach([term.sql for term in stage.variables.values()], has_gaps)
    source.con.execute(f"DROP TABLE {grid.table}; DROP TABLE IF EXISTS sojourn_rows")


def _read(stage: Stage, uses: Uses, calendar: list[int]) -> dict[str, Term]:
    """The columns and series that the grid starts from."""
    source, terms = stage.source, {}
    for name, column in uses.blueprint.columns.items():
        if column.series is not None:
            terms[name] = along(stage, column.series, calendar, column.place, may_mix=True)
        elif column.level == 0 and name != "wave":
            terms[name] = source.expression(name, column.place)
    if any("__id" in column.sql for column in uses.blueprint.columns.values()):
        terms["__id"] = Term("__id", "VARCHAR", "[source] id")
    return terms


def _kept(stage: Stage) -> str:
    return "true" if stage.source.where is None else f"coalesce({stage.source.where.sql} <> 0, false)"


def _lay_out_wide(stage: Stage, uses: Uses, calendar: list[int]) -> None:
    columns = _listed({name: term.values for name, term in _read(stage, uses, calendar).items()}, 8)
    reported = _state_series(stage, uses) if state_key(stage.study)[0] in uses.outputs else []
    statement = queries("variables")["wide_grid"].format(
        grid=FIRST,
        silent=" AND ".join(f"{identifier(column.name)} IS NULL" for column in reported) or "false",
        kept=_kept(stage),
        calendar=calendar,
        columns=columns,
        rows=stage.source.relation(f"{columns} {_kept(stage)}", every_row=True),
    )
    stage.run("Every person at every wave", statement)


def _lay_out_long(stage: Stage, uses: Uses, calendar: list[int]) -> None:
    source, sql, wave = stage.source, queries("variables"), stage.terms["wave"].sql
    if source.where is not None:
        if source.has_window(wave):
            raise StudyError(
                "[panel] wave: a window numbers only the rows that [source] where keeps, and variables see every row. "
                "Give the wave without one."
            )
        wave = f"TRY({wave})"
    rows = source.relation(f"{wave} {_kept(stage)}", every_row=True)
    stage.run("Each row's person and wave", sql["long_rows"].format(wave=wave, kept=_kept(stage), rows=rows))
    stage.run("Every person at every wave", sql["long_cells"].format(calendar=calendar))
    ((repeated,),) = source.con.execute(
        "SELECT count(*) FROM sojourn_cells WHERE n_rows > 1 AND __row IS NULL"
    ).fetchall()
    stage.tally["variables", "person-waves", "blank: [source] where keeps none of several rows"] = repeated

    terms = _read(stage, uses, calendar)
    own = {name: term.sql for name, term in terms.items() if name not in (*source.ids, "__id")}
    ids = {name: term.sql for name, term in terms.items() if name not in own}
    joins = []
    for part, alias, key in ((own, "own", "__row"), (ids, "ids", "__person")):
        rows = source.select(f"__row{_listed(part, 4)}", every_row=True)
        joins += [f"LEFT JOIN ({rows}) AS {alias} ON {alias}.__row = cell.{key}"] if part else []
    columns = "".join(f", {identifier(name)}" for name in terms)
    stage.run("The source's values there", sql["long_grid"].format(grid=FIRST, columns=columns, joins="\n".join(joins)))
    source.con.execute("DROP TABLE sojourn_cells")


def _listed(columns: Mapping[str, str], indent: int) -> str:
    return "".join(f",\n{' ' * indent}{sql} AS {identifier(name)}" for name, sql in columns.items())


def _gather(stage: Stage, grid: str, values: Mapping[str, str], n_waves: int) -> None:
    con, sql = stage.source.con, queries("variables")
    named = {stage.variables[place].sql: value for place, value in values.items()}
    stage.run("In order", sql["wide_sorted"].format(grid=grid, columns=_listed(named, 4)))
    lists = ", ".join(f"list({name} ORDER BY wave) AS {name}" for name in named)
    whole = sql["wide_values"].format(lists=lists, where="true")
    stage.note("A list along the calendar for each person", f"CREATE OR REPLACE TEMP TABLE {VALUES} AS\n{whole}")
    con.execute(f"CREATE OR REPLACE TEMP TABLE {VALUES} AS {whole} LIMIT 0")
    ((n_persons,),) = con.execute(f"SELECT count(*) FROM {stage.source.table}").fetchall()
    step = max(1, _CELLS // (n_waves * len(named)))
    for first in range(0, n_persons, step):
        some = sql["wide_values"].format(lists=lists, where=f"__person BETWEEN {first} AND {first + step - 1}")
        con.execute(f"INSERT INTO {VALUES} {some}")
    con.execute("DROP TABLE sojourn_sorted")


def _scatter(stage: Stage, grid: str, values: dict[str, str]) -> bool:
    """Returns whether some waves with no row need one."""
    study, sql = stage.study, queries("variables")
    state, text = state_key(study)
    if state in values and not needs_grid(study, str(text), stage.source.names):
        # A state made of the row's own columns is as it would be with no grid.
        values[state] = f"CASE WHEN NOT __silent THEN {values[state]} END"
    named = {stage.variables[place].sql: value for place, value in values.items()}
    stage.run("Back beside the source's rows", sql["long_values"].format(grid=grid, columns=_listed(named, 8)))
    wanted = " OR ".join(f"{values[place]} IS NOT NULL" for place in (state, *lagged_keys(study)) if place in values)
    if not wanted:
        return False
    # What a person has once is read from the rows that the file has.
    named |= {term.sql: f"NULL::{term.type}" for place, term in stage.variables.items() if place in fixed_keys(study)}
    stage.run("Waves with no row", sql["long_gaps"].format(grid=grid, columns=_listed(named, 8), wanted=wanted))
    if not stage.source.con.execute(f"FROM {GAPS} LIMIT 1").fetchall():
        return False
    wave = stage.terms["wave"]
    stage.terms["wave"] = replace(wave, sql=f"coalesce(__wave, {wave.sql})")
    return True


def _count_unreported(stage: Stage, grid: str, values: Mapping[str, str]) -> None:
    """An ELSE or a coalesce gives a state to people who were not there."""
    state, _ = state_key(stage.study)
    if state in values and stage.study.panel and stage.study.panel.present is None:
        query = queries("variables")["unreported"].format(grid=grid, state=values[state])
        ((n, waves),) = stage.source.con.execute(query).fetchall()
        stage.tally["variables", "person-waves", "observed, although the file says nothing there"] = n
        if n:
            stage.warnings.append(
                f"{state} has a value at {n:,} person-wave{'s' * (n > 1)} of which the file says nothing (in the waves "
                f"{listing(sorted(waves), 4)}), and they count as observed. Say who was there with [panel] present; "
                'if all were, write present = "true".'
            )
