"""Survival curves with their bands, over a table of the numbers at risk."""

from collections.abc import Iterator, Mapping
from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sojourn.pipelines.present.numbers import MISSING
from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.style import COLOURS, GREY, INK, Chart, NothingToDrawError, label
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model
from sojourn.schemas.errors import FitError
from sojourn.schemas.sql import literal

_MOST_SPELLS = 200_000
_POINTS = 500
_AT_RISK = "The table gives the {} still at risk."


def sample_charts(subject: Subject) -> Iterator[Chart]:
    if subject.has("results.risk_sets"):
        yield Chart("survival", "Survival in each state", partial(_by_state, subject))


def model_chart(subject: Subject, model: Model) -> Chart:
    return Chart(f"{model.name}:survival", f"{model.name}: survival", partial(_stored, subject, model))


def _stored(subject: Subject, model: Model, figure: Figure) -> str:
    table = f"(FROM results.life_table WHERE model = {literal(model.name)})"
    strata = subject.rows(
        f"""SELECT stratum, count(*) OVER (), min(rowid) FROM results.life_table WHERE model = {literal(model.name)}
        GROUP BY 1 ORDER BY max(at_risk) DESC, 3 LIMIT {len(COLOURS)}"""
    )
    names = {row[0]: stratum_name(subject, model, row[0]) for row in sorted(strata, key=lambda row: row[2])}
    clock = model.spec.get("clock", "duration")
    numbered = {stratum: (at, name) for at, (stratum, name) in enumerate(names.items())}
    _draw(subject, figure, table, numbered, None if clock == "duration" else model.names.variable(clock))
    weighted = subject.weighted and model.spec.get("weighted", True)
    some = f" Only the {len(names)} largest of {strata[0][1]:,} strata are shown." * (strata[0][1] > len(names))
    return f"Bands are pointwise 95% intervals. {_AT_RISK.format('summed weights' if weighted else 'spells')}{some}"


def stratum_name(subject: Subject, model: Model, stratum: str) -> str:
    by = model.spec.get("by", [])
    if by == ["state"]:
        return subject.state_name(stratum)
    if not by or stratum == "all":
        return stratum
    return f"{', '.join(map(model.names.variable, by))} = {model.stratum(stratum)}"


def _by_state(subject: Subject, figure: Figure) -> str:
    from sojourn.models import fit
    from sojourn.models.disclosure import enough_at_risk

    rows = f"FROM spells WHERE left_censored = 0 AND state IN ({', '.join(map(literal, subject.states))})"
    if subject.study and subject.study.spells.absorbing:
        rows += f" AND state NOT IN ({', '.join(map(literal, subject.study.spells.absorbing))})"
    if subject.study and subject.study.durations and subject.study.durations.lower:
        raise NothingToDrawError('Durations are known only as brackets: see kind = "turnbull".')
    one_in = max(-(-subject.rows(f"SELECT count(*) {rows}")[0][0] // _MOST_SPELLS), 1)
    spells = subject.warehouse.polars(
        f"""SELECT person_no, spell, state, entry, duration, event{", weight" * subject.weighted} {rows}
        AND hash(person_no) % {one_in} = 0"""
    )
    try:
        table = fit(spells, kind="life_table", by=["state"], design={"weight": "weight"} if subject.weighted else None)
    except FitError as error:
        raise NothingToDrawError(f"The spells with a known start give no life table: {error}") from None
    rows_of = table.life_table
    if subject.min_cell:
        people = spells.group_by("person_no", stratum="state").agg(first=pl.min("entry"), last=pl.max("duration"))
        rows_of = rows_of.join(enough_at_risk(people, "stratum", subject.min_cell), "stratum")
        rows_of = rows_of.filter(pl.col("period").is_between("first", "last", closed="right"))
    found, con = set(rows_of["stratum"]), subject.warehouse.connection
    strata = {state: (at, subject.state_name(state)) for at, state in enumerate(subject.states) if state in found}
    con.register("sojourn_life_table", rows_of)
    try:
        _draw(subject, figure, "sojourn_life_table", strata)
    finally:
        con.unregister("sojourn_life_table")
    design = subject.study.design if subject.study else None
    parts = [
        f"{'Weighted ' * subject.weighted}Kaplan-Meier estimates from the spells with a known start",
        f" of 1 in {one_in} people, drawn at random" * (one_in > 1),
        ". Bands are pointwise 95% intervals",
        ", clustered by person" * (table.summary["variance"] == "cluster"),
        ", and ignore the survey's design" * bool(design and (design.strata or design.psu or design.replicates)),
        f". {_AT_RISK.format('summed weights' if subject.weighted else 'spells')}",
        f" Only the {len(subject.states)} commonest states are shown." * (subject.states != subject.all_states),
    ]
    return "".join(parts)


def _draw(
    subject: Subject, figure: Figure, table: str, strata: Mapping[str, tuple[int, str]], clock: str | None = None
) -> None:
    """`strata` gives each stratum's colour, by its number, and its name. `clock` names one that is not duration."""
    if not strata:
        raise NothingToDrawError("No curve rests on enough people.")
    figure.set_figheight(3.5 + 0.2 * len(strata))
    axes, counts = figure.subplots(2, sharex=True, height_ratios=[2.9, 0.2 * len(strata)])
    end = subject.rows(f"SELECT max(period) FROM {table} WHERE stratum IN ({', '.join(map(literal, strata))})")[0][0]
    end = end or 1
    # An age or a calendar starts a step before the table's first row, and not at 0.
    times = subject.rows(f"SELECT DISTINCT period FROM {table} ORDER BY 1 LIMIT 2") if clock else []
    start = max(2 * times[0][0] - times[1][0], 0) if len(times) == 2 else 0
    span = end - start
    locator = MaxNLocator(9, integer=span >= 2, steps=[1, 2, 5, 10])
    ticks = [float(tick) for tick in locator.tick_values(start, end) if start <= tick <= end]
    lines = []
    for row, (stratum, (number, _)) in enumerate(strata.items()):
        own = f"FROM {table} WHERE stratum = {literal(stratum)}"
        points = subject.numbers(
            f"""SELECT max(period), arg_max_null(COLUMNS('^survival(_low|_high)?$'), period) {own}
            GROUP BY ceil(period * {_POINTS} / {span}) ORDER BY 1"""
        )
        time, survival, low, high = np.column_stack([(start, 1, 1, 1), points])
        axes.fill_between(time, low, high, step="post", color=COLOURS[number], alpha=0.16, linewidth=0)
        lines += axes.step(time, survival, where="post", **style.line_style(number))
        at_risk = ", ".join(f"arg_min(at_risk, period) FILTER (period >= {tick})" for tick in ticks)
        for tick, n in zip(ticks, subject.rows(f"SELECT {at_risk} {own}")[0], strict=True):
            counts.text(
                tick,
                row,
                MISSING if n is None and subject.min_cell else f"{n or 0:,.0f}",
                ha="center",
                va="center",
                fontsize=8.5,
                color=INK,
            )
    names = [name for _, name in strata.values()]
    axes.axhline(0.5, color=GREY, linewidth=0.8, zorder=1)
    axes.set(ylim=(0, 1.02), xlim=(start - 0.04 * span, end + 0.03 * span))
    axes.set(ylabel="Share still in the spell", xlabel=label(clock or "Duration"))
    axes.set_xticks(ticks)
    axes.tick_params(labelbottom=True)
    counts.set_yticks(range(len(strata)), [label(name, 26) if len(names) > 1 else "" for name in names], fontsize=8.5)
    counts.set_ylim(len(strata) - 0.5, -0.5)
    counts.set_title("At risk", fontsize=9)
    counts.tick_params(length=0, labelbottom=False)
    counts.spines[:].set_visible(False)
    counts.grid(False)
    if len(names) > 1:
        style.legend(figure, lines, names)
