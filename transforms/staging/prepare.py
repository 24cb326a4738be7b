"""Stage a source for a study, and plan its derivation."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import duckdb

from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import ATTRITION, Shape
from sojourn.transforms.plan import Plan, Tally
from sojourn.transforms.queries import queries
from sojourn.transforms.staging.carried import add_covariates, carried_shape, check_carried
from sojourn.transforms.staging.design import add_design, check_design, design_shape
from sojourn.transforms.staging.doubts import cut_ids
from sojourn.transforms.staging.durations import Times, add_durations, check_durations, durations_order
from sojourn.transforms.staging.episodes import episode_rules
from sojourn.transforms.staging.evidence import Evidence
from sojourn.transforms.staging.panel import add_panel, check_panel, panel_order
from sojourn.transforms.staging.periods import add_periods, check_periods, periods_order
from sojourn.transforms.staging.reported import add_reported, check_reported
from sojourn.transforms.staging.source import SourceView
from sojourn.transforms.staging.stage import Cut, Stage, cut


@dataclass(frozen=True)
class Prepared:
    plan: Plan
    cuts: list[Cut]
    tally: Tally
    warnings: list[str]
    sql: list[str]
    # Only of a part of the source.
    evidence: Evidence | None = None

    @property
    def outline(self) -> Outline:
        """As in the end, except that `destinations` has every state that a spell could lead to."""
        return self.plan.outline


@contextmanager
def keeping_order(con: duckdb.DuckDBPyConnection) -> Iterator[None]:
    """Rows are stored, and read back, in the order of their keys."""
    ((kept,),) = con.execute("SELECT current_setting('preserve_insertion_order')").fetchall()
    if kept:
        yield
        return
    con.execute("SET preserve_insertion_order = true")
    try:
        yield
    finally:
        with suppress(duckdb.Error):
            con.execute("SET preserve_insertion_order = false")


def stage_source(
    con: duckdb.DuckDBPyConnection,
    study: Study,
    table: str,
    batch_rows: int,
    name_row: Callable[[int], str] = lambda row: f"row {row + 1:,}",
    linked: Mapping[str, str] | None = None,
    is_part: bool = False,
) -> Prepared:
    """Resolve the study against the table, refuse what is at fault, and leave the staged rows in a TEMP table."""
    stage = Stage(study, SourceView(con, study, table), linked=linked or {})
    tally = _count_rows(stage)
    is_panel, reported = study.layout in ("wide", "long", "episodes"), study.recurrence.reported
    calendar, states, destinations = list[int](), list[str](), list[str]()
    if is_panel:
        waves = add_panel(stage)
        calendar, states = waves.calendar, waves.states
        destinations = [*states, *([ATTRITION] if study.spells.attrition == "exit" else [])]
    if study.durations is not None:
        states, destinations = add_durations(stage, study.durations)
    if study.periods is not None:
        states, destinations = add_periods(stage, study.periods)
    # A reported question may name states that a panel's waves do not have.
    names = states if reported is None else add_reported(stage, reported, states)
    if reported is not None and len(study.recurrence.at or ()) > 1:
        raise StudyError("[recurrence] at: a reported question belongs to one wave. Name that wave alone.")
    fills, series_waves = add_covariates(stage, calendar)
    add_design(stage, calendar)
    seam = (study.panel.seam_every, study.panel.seam_start) if study.panel else (None, None)
    shape = Shape(
        states=tuple(names),
        next_states=tuple(dict.fromkeys([*names, *destinations])),
        seam=seam[0] is not None,
        smoothed=bool(study.spells.smooth),
    )
    shape = carried_shape(stage, design_shape(stage, shape))

    stage.build(*{"durations": durations_order, "periods": periods_order}.get(study.layout, panel_order)(stage))
    _check_ids(stage, name_row)
    times = Times(whole=True, has_periods=is_panel)
    if is_panel:
        check_panel(stage, states)
        times = Times("elapsed" not in stage.terms or stage.holds("elapsed = floor(elapsed)"), True)
    if study.durations is not None:
        times = check_durations(stage, study.durations)
    if study.periods is not None:
        times = check_periods(stage, study.periods)
        shape = replace(shape, width=_clock(times.whole))
    whole_recurrence = (reported is None or check_reported(stage)) and (study.recurrence.horizon or 1) % 1 == 0
    check_carried(stage)
    check_design(stage)
    shape = design_shape(stage, shape)

    cuts = cut(con, _row_size(stage, times), stage.one_row_each, _fitting(batch_rows, shape, stage.one_row_each))
    n_persons = sum(one.n_persons for one in cuts)
    tally["persons", "persons", "left out: [source] where"] = _count_persons(stage, tally) - n_persons
    evidence = Evidence.of(stage) if is_part else None
    stage.source.detach()
    carried = {name: f"[covariates] {key}.{name}" for key, names in study.covariates for name in names}
    outline = Outline(
        layout=study.layout,
        calendar=calendar,
        states=states or names,
        destinations=destinations,
        absorbing=[state for state in states if state in study.spells.absorbing],
        fixed=list(study.covariates.fixed),
        varying={name: varying.lag for name, varying in study.covariates.varying.items()},
        looking_ahead=[name for name in carried if carried[name] in stage.looking_ahead],
        event_indicator=study.panel is not None and study.panel.event is not None,
        new_spell=study.spells.new_spell is not None,
        seam=None if seam[0] is None else (seam[0], calendar[0] if seam[1] is None else seam[1]),
        bracketed=study.durations is not None and study.durations.duration is None,
        roster=study.episodes is not None and "{n}" in study.episodes.start,
        has_periods=times.has_periods,
        weight_at=study.design.weight_at or "start",
        n_persons=n_persons,
        n_replicates=shape.n_replicates,
    )
    plan = Plan(
        outline,
        replace(shape, clock=_clock(times.whole), recurrence_clock=_clock(times.whole and whole_recurrence)),
        study.spells,
        study.recurrence,
        fills,
        episode_rules(stage, states),
        series_waves=series_waves,
        grouped=times.whole and not outline.bracketed,
    )
    warnings = [*stage.source.members.warnings, *stage.warnings]
    return Prepared(plan, cuts, tally + stage.tally, warnings, stage.script, evidence)


def _clock(whole: bool) -> str:
    return "INTEGER" if whole else "DOUBLE"


def _count_rows(stage: Stage) -> Tally:
    source, where = stage.source, stage.source.where
    verdict = source.select(f"{where.sql if where else 1} <> 0 AS kept", every_row=True)
    counts = dict(source.fetch(f"SELECT kept, count(*) FROM ({verdict}) GROUP BY kept", "[source] where"))
    if not counts:
        raise DataError("the source has no rows.")
    if True not in counts:
        raise StudyError(
            f"[source] where: {stage.study.source.where!r} selects none of the {sum(counts.values()):,} rows."
        )
    outcomes = {True: "kept", False: "left out: [source] where is false", None: "left out: [source] where is NULL"}
    return Counter({("source", "rows", outcome): counts.get(key, 0) for key, outcome in outcomes.items()})


def _count_persons(stage: Stage, tally: Tally) -> int:
    """Everyone in the source, kept or not."""
    if stage.one_row_each:
        return tally.total()
    return int(stage.source.fetch(stage.source.select("count(DISTINCT __id)", every_row=True), "[source] id")[0][0])


def _check_ids(stage: Stage, name_row: Callable[[int], str]) -> None:
    source = stage.source
    if not source.ids:
        return
    ((row, n_blank),) = stage.fetch(
        "SELECT min(source_row), count(*) FROM staged WHERE coalesce(trim(person_id), '') = ''"
    )
    if n_blank:
        more = f" and {n_blank - 1:,} more" if n_blank > 1 else ""
        raise DataError(
            f"[source] id: {' or '.join(source.ids)} is blank in {name_row(row)}{more}. "
            "Fill it in, or leave such rows out with [source] where."
        )
    if rounded := cut_ids(stage):
        stage.warnings.append(rounded)
    if stage.one_row_each:
        rows = f"({queries('staging')['ids_before']})"
        mend = (
            "A wide file has one row for each person: remove the repeats, add a column to [source] id, "
            'or, if a row is a wave, write layout = "long".'
        )
        stage.refuse("person_id = id_before", "[source] id: the id is repeated", rounded or mend, rows=rows)
    elif len(source.ids) > 1:
        parts = [source.id_part(name) for name in source.ids]
        dashed = " OR ".join(f"contains({part}, '-')" for part in parts)
        rows = f"({queries('staging')['ids_alike'].format(parts=', '.join(parts), source=source.table, dashed=dashed)})"
        mend = "Remove the dashes from the id's columns."
        stage.refuse("true", "[source] id: different ids read the same once joined with '-'", mend, rows=rows)


def _fitting(batch_rows: int, shape: Shape, one_row_each: bool) -> int:
    """Fewer rows if each carries many covariates, so that a batch takes about the same memory."""
    n_carried = len(shape.varying) + len(shape.design) + len(shape.fixed) // (20 if one_row_each else 1)
    return max(1, batch_rows * 12 // max(12, 6 + n_carried))


def _row_size(stage: Stage, times: Times) -> str:
    """SQL for the most rows, or cells of a series, that one staged row turns into."""
    cells = max((len(term.columns or ()) for term in stage.terms.values()), default=0)
    grows = {
        "episodes": "n_cells",
        "durations": "coalesce(duration - entry, 0)" if times.has_periods else "0",
    }
    return f"greatest({grows.get(stage.study.layout, 0)}, {max(cells, 1)})"
