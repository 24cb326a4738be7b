"""Sample hazards by spell, alone and beside fitted ones (Willett and Singer 1995)."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from sojourn.pipelines.present.numbers import percent
from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.style import INK, Chart, NothingToDrawError, label
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model
from sojourn.schemas.errors import SojournError
from sojourn.schemas.sql import identifier, literal

_PANELS, _POINTS = 6, 30
# A hazard from fewer periods at risk is mostly noise.
_FEWEST = 10
# The most distinct rows that are predicted for; past it, a sample of each point's rows.
_CELLS = 60_000
# A model with more rows is drawn from those of a sample of people.
_ROWS = 2_000_000
# A panel needs this share of the largest panel's rows.
_LEAST_SHARE = 0.02
_ORDINALS = ("first spell", "second spell", "later spells")


def sample_charts(subject: Subject) -> Iterator[Chart]:
    if subject.has("results.risk_sets") and subject.has("person_spell_period"):
        yield Chart("hazards", "Sample hazards by spell", partial(_sample, subject))


def fit_chart(subject: Subject, name: str, models: Sequence[Model]) -> Chart:
    """For discrete-time models that were fitted to the same rows."""
    return Chart(f"{name}:fit", f"{name}: sample and fitted hazards", partial(_fit, subject, models))


def _pooled(subject: Subject, rows: str) -> tuple[int, str]:
    """How many periods make a point, and SQL for the middle of a period's point."""
    last = subject.rows(
        f"""SELECT coalesce(max(period) FILTER (n >= {_FEWEST}), max(period))
        FROM (SELECT period, count(*) AS n {rows} GROUP BY 1)"""
    )[0][0]
    if last is None:
        raise NothingToDrawError("No spell with a known start has a period at risk.")
    size = int(-(-last // _POINTS))
    return size, f"floor((period - 1) / {size}) * {size} + {(size + 1) / 2}::DOUBLE"


def _enough(points: pl.DataFrame, size: int) -> tuple[pl.DataFrame, str]:
    note = f" Each point pools {size} periods." * (size > 1)
    kept = points.filter(pl.col("n") >= _FEWEST)
    if kept.height in (0, points.height):
        return points, note
    return kept, f"{note} Points that rest on fewer than {_FEWEST} periods at risk are left out."


def _finish(figure: Figure, grid: Sequence[Axes], points: pl.DataFrame, size: int, ylabel: str) -> None:
    for axes in grid:
        axes.set_xlim(0, points["time"].to_numpy().max() + size / 2)
        style.whole_ticks(axes, 6 if len(grid) > 1 else 12)
        spec = axes.get_subplotspec()
        if spec is not None:
            axes.set_ylabel(ylabel if spec.is_first_col() else "")
            axes.set_xlabel("Period of the spell" if spec.is_last_row() else "")
    for axes in grid:
        axes.set_ylim(0, axes.get_ylim()[1])


def _sample(subject: Subject, figure: Figure) -> str:
    weight = "weight" if subject.weighted else "1"
    rows = f"FROM {subject.warehouse.unsorted('person_spell_period')} WHERE left_censored = 0 AND {weight} > 0"
    rows += f" AND state IN ({', '.join(map(literal, subject.states[:_PANELS]))})"
    size, time = _pooled(subject, rows)
    points = subject.warehouse.polars(
        f"""SELECT state, least(episode, 3) AS episode, {time} AS time, count(*) AS n, max(width) AS widest,
        {"count(DISTINCT person_no)" if subject.min_cell else 0} AS people,
        sum({weight} * event) / sum({weight} * width) AS hazard {rows} GROUP BY ALL ORDER BY ALL"""
    )
    if (points := points.filter(pl.col("people") >= subject.min_cell)).is_empty():
        raise NothingToDrawError("No point rests on enough people.")
    wide = bool((points["widest"] > 1).any())
    points, note = _enough(points, size)
    states = [state for state in subject.states if state in set(points["state"])]
    grid, lines = style.panels(figure, len(states), shared=False), {}
    for axes, state in zip(grid, states, strict=True):
        for (episode,), part in points.filter(pl.col("state") == state).group_by("episode", maintain_order=True):
            look = style.line_style(episode - 1)
            look.update(marker="os^"[episode - 1], markersize=3, linewidth=1.3)
            lines[episode] = axes.plot(part["time"].to_numpy(), part["hazard"].to_numpy(), clip_on=False, **look)[0]
        axes.set_title(label(subject.state_name(state)) if len(subject.all_states) > 1 else "")
    _finish(figure, grid, points, size, "Exits per unit of time" if wide else "Hazard")
    if list(lines) != [1]:
        style.legend(figure, [lines[n] for n in sorted(lines)], [_ORDINALS[n - 1] for n in sorted(lines)])
    over = "time" if wide else "periods"
    some = f" Only the {_PANELS} commonest states are shown." * (len(subject.all_states) > _PANELS)
    return (
        f"Exits over {over} at risk{', weighted' * subject.weighted}, for each of a person's spells seen in a state. "
        f"Left-censored spells are left out.{note}{' Each panel has its own scale.' * (len(grid) > 1)}{some}"
    )


def _one_in(model: Model) -> int:
    return int(-(-model.row["n_rows"] // _ROWS))


def fit_points(subject: Subject, models: Sequence[Model]) -> tuple[pl.DataFrame, int, bool]:
    """Each panel's sample hazard and mean fitted hazards, the periods in a point, and whether rows were sampled."""
    from sojourn.models.core.formula import parse
    from sojourn.pipelines.present.prediction import Stored

    spec = models[0].spec
    used = [name for model in models for name in parse(model.spec.get("formula", "1")).variables]
    variables = ", ".join(map(identifier, dict.fromkeys(["period", "width", *used])))
    weight = "weight" if subject.weighted and spec.get("weighted", True) else "1"
    event = "event"
    if spec.get("to"):
        event = f"event * coalesce(next_state IN ({', '.join(map(literal, spec['to']))}), false)::INTEGER"
    tests = [f"(\n{spec.get('where', 'true')}\n)", f"{weight} > 0"]
    tests += ["left_censored = 0"] * (spec.get("left_censored") != "keep")
    tests += ["after_gap = 0"] * bool(models[0].traits.family)
    if (one_in := _one_in(models[0])) > 1:
        tests.append(f"hash(person_no) % {one_in} = 0")
    rows = f"FROM {subject.warehouse.unsorted('person_spell_period')} WHERE {' AND '.join(tests)}"
    size, time = _pooled(subject, rows)
    by_spell = "spell" in used or bool(models[0].traits.family)
    state, spell = ("''", f"least(spell, {_PANELS})") if by_spell else ("state", "least(episode, 3)")
    keyed = f"""(SELECT {state} AS _state, {spell} AS _spell, {time} AS _time, {weight}::DOUBLE AS _w,
    {event} AS _event, person_no AS _person, {variables} {rows})"""
    sums = "count(*) AS _n, sum(_w) AS _w, sum(_w * _event) AS _event"
    shown = subject.rows(
        f"""SELECT _state, _spell, approx_count_distinct(hash({variables})) FROM {keyed}
        GROUP BY 1, 2 QUALIFY count(*) >= {_LEAST_SHARE} * max(count(*)) OVER ()
        ORDER BY count(*) DESC, 1, 2 LIMIT {_PANELS}"""
    )
    panels = " OR ".join(f"(_state = {literal(row[0])} AND _spell = {row[1]})" for row in shown)
    keyed += f" WHERE ({panels})"
    point, sampled = ["_state", "_spell", "_time"], sum(row[2] for row in shown) > _CELLS
    if sampled:
        # Rows that lack a covariate cannot be told by their prediction here, since most are not predicted for.
        if models[0].row["n_dropped"]:
            keyed += "".join(f" AND {identifier(name)} IS NOT NULL" for name in used)
        totals = f"SELECT {', '.join(point)}, {sums} FROM {keyed} GROUP BY ALL"
        each = _CELLS // (len(shown) * _POINTS)
        keyed = f"""(FROM {keyed}) NATURAL JOIN (SELECT {", ".join(point)}, _n AS _all FROM ({totals}))
        WHERE hash(_person, period) % greatest(_all // {each}, 1)::UBIGINT = 0"""
    cells = subject.warehouse.polars(f"SELECT {', '.join(point)}, {variables}, {sums} FROM {keyed} GROUP BY ALL")
    names = [f"fitted {at}" for at in range(len(models))]
    for name, model in zip(names, models, strict=True):
        predicted = Stored.of(subject.warehouse, model.name).predict(cells)
        cells = cells.with_columns(predicted["predicted_hazard" if "hazard" in cells else "hazard"].alias(name))
    means = [((pl.col(name) * pl.col("_w")).sum() / pl.col("_w").sum()) for name in names]
    points = cells.drop_nulls(names).group_by(point).agg(*means, pl.col("_n", "_w", "_event").sum())
    if sampled:
        points = points.select(*point, *names).join(subject.warehouse.polars(totals), point)
    points = points.with_columns(sample=pl.col("_event") / pl.col("_w")).drop("_w", "_event")
    return points.rename(lambda name: name.removeprefix("_")).sort("state", "spell", "time"), size, sampled


def _fit(subject: Subject, models: Sequence[Model], figure: Figure) -> str:
    try:
        points, size, sampled = fit_points(subject, models)
    except SojournError as error:
        raise NothingToDrawError(str(error)) from None
    if points.is_empty():
        raise NothingToDrawError("The model determines no hazard for its rows.")
    share = percent(points["n"].to_numpy().sum(), models[0].row["n_rows"])
    points, note = _enough(points, size)
    if (one_in := _one_in(models[0])) > 1:
        note += f" The rows are those of 1 in {one_in} people, drawn at random."
    elif share != "100.0%":
        note += f" The panels hold {share} of the model's rows."
    parts = points.partition_by("state", "spell", as_dict=True)
    order = {state: at for at, state in enumerate(subject.all_states)}
    grid, largest = style.panels(figure, len(parts)), points["n"].to_numpy().max()
    for axes, (state, spell) in zip(grid, sorted(parts, key=lambda key: (key[1], order.get(key[0], 0))), strict=True):
        part = parts[state, spell]
        time, areas = part["time"].to_numpy(), 6 + 44 * np.sqrt(part["n"].to_numpy() / largest)
        dots = axes.scatter(time, part["sample"].to_numpy(), areas, facecolor="white", edgecolor=INK, linewidth=0.8)
        dots.set_clip_on(False)
        marker = "_" if part.height == 1 else ""
        lines = [
            axes.plot(time, part[f"fitted {at}"].to_numpy(), marker=marker, **style.line_style(at))[0]
            for at in range(len(models))
        ]
        title = _ORDINALS[spell - 1] if state else f"spell {spell}{' and later' * (spell == _PANELS)}"
        if state and len(subject.all_states) > 1:
            title = f"{label(subject.state_name(state), 22)}, {title}"
        axes.set_title(title if len(parts) > 1 else "")
    _finish(figure, grid, points, size, "Hazard")
    style.legend(figure, [dots, *lines], ["sample", *(m.name if len(models) > 1 else "fitted" for m in models)])
    over = "a random sample of the same rows" if sampled else "the same rows"
    frailty = " Fitted hazards are those at the mean frailty, which the later sample hazards should fall below."
    return (
        f"Circles are sample hazards, larger where more are at risk. A line is the mean fitted hazard of {over}, "
        "so it also moves with who is at risk and with the width of their periods."
        f"{note}{frailty * bool(models[0].spec.get('frailty'))}"
    )
