"""Figures of moves between states: life tables, competing exits, and gross flows."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import polars as pl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter

from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.fitted import banded, curve_points, profiles_of
from sojourn.pipelines.present.report.style import COLOURS, GREY, INK, Chart, NothingToDrawError, label
from sojourn.pipelines.present.report.subject import Floats, Subject
from sojourn.pipelines.present.report.survival import stratum_name
from sojourn.pipelines.present.results import Model
from sojourn.pipelines.present.states import stored

_PANELS, _GROUPS, _MOVES = 6, 3, 16
# Over more points than this, the intervals of rare moves hide their lines.
_BANDED = 20
_BAND = ("estimate", "conf_low", "conf_high")


def move_charts(subject: Subject, model: Model) -> Iterator[Chart]:
    def chart(name: str, title: str, draw: Any, *given: Any) -> Chart:
        return Chart(f"{model.name}:{name}", f"{model.name}: {title}", partial(draw, subject, model, *given))

    if rows := stored(subject.warehouse, model, "expectancies"):
        yield chart("occupancy", f"state occupancy by {model.spec['clock']}", _occupancy, rows)
        yield chart("expectancies", "expected time in each state", _expectancies, rows)
    if rows := stored(subject.warehouse, model, "flows"):
        yield chart("flows", "gross flows", _flows, f"{rows} AND quantity = 'probability' AND state <> next_state")
        if subject.rows(f"SELECT 1 {rows} AND quantity = 'share' LIMIT 1"):
            yield chart("shares", "state shares", _shares, f"{rows} AND quantity = 'share'")
    if model.traits.prefix == "destination" and model.spec.get("profiles"):
        yield chart("incidence", "where spells end", _incidence)
        yield chart("hazards", "the hazard of each exit", _hazards)


def _colours(subject: Subject, states: Sequence[str]) -> dict[str, int]:
    """The states that get a colour: their own of the other figures, or one that is free."""
    own = {state: at for at, state in enumerate(subject.states) if state in states}
    free = (at for at in np.roll(range(len(COLOURS)), -len(subject.states)).tolist() if at not in own.values())
    return own | dict(zip((state for state in dict.fromkeys(states) if state not in own), free, strict=False))


def _percent() -> FuncFormatter:
    return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")


def _first(shown: int, total: int, what: str) -> str:
    return f" Only {shown} of {total:,} {what} are shown." * (total > shown)


def _stack(axes: Axes, layers: Mapping[str, Floats], colours: Mapping[str, int], rest: str) -> None:
    """`layers` are curves on one clock. What they leave is drawn in the colour `rest`."""
    time, heights = next(iter(layers.values()))[0], np.array([points[1] for points in layers.values()])
    known = np.isfinite(heights).all(axis=0)
    heights = np.vstack([heights, 1 - heights.sum(axis=0)])[:, known]
    looks = [*(COLOURS[colours[state]] for state in layers), rest]
    axes.stackplot(time[known], heights, colors=looks, edgecolor="white", linewidth=0.4)
    axes.set(xlim=(time[0], time[-1]), ylim=(0, 1))
    axes.yaxis.set_major_formatter(_percent())
    axes.grid(False)
    style.whole_ticks(axes, 6)


def _key(figure: Figure, subject: Subject, colours: Mapping[str, int], *rest: tuple[str, str]) -> None:
    entries = [*((subject.state_name(state), COLOURS[at]) for state, at in colours.items()), *rest]
    style.legend(figure, [Patch(facecolor=colour) for _, colour in entries], [name for name, _ in entries])


def _times(subject: Subject, rows: str) -> tuple[pl.DataFrame, str]:
    """The expected times from the mixture of starts or, without it, from the first; and words that say which."""
    times = subject.warehouse.polars(f"SELECT * {rows} AND quantity = 'time' ORDER BY start <> 'all', rowid")
    start = times["start"][0]
    whom = "the mixture of starting states" if start == "all" else f"those who start in {subject.state_name(start)}"
    return times.filter(start=start), whom


def _occupancy(subject: Subject, model: Model, rows: str, figure: Figure) -> str:
    times, whom = _times(subject, rows)
    profiles, states = (times[name].unique(maintain_order=True).to_list() for name in ("profile", "state"))
    colours, named = _colours(subject, states), bool(model.spec.get("profiles"))
    for axes, profile in zip(style.panels(figure, min(len(profiles), _PANELS)), profiles, strict=False):
        lead = f"{profile}, " * named + f"{times['start'][0]}->"
        layers = {state: curve_points(subject, model, lead + state, "probability") for state in colours}
        if not (layers := {state: points for state, points in layers.items() if points.size}):
            raise NothingToDrawError("The life table has none of the commonest states.")
        _stack(axes, layers, colours, GREY)
        axes.set(title=label(profile) * named, xlabel=label(model.label(model.spec["clock"])))
    _key(figure, subject, colours, *[("other states", GREY)] * (len(states) > len(colours)))
    some = _first(_PANELS, len(profiles), "profiles")
    return f"The probability of each state, for {whom}. A band's area is the expected time in its state.{some}"


def _dots(figure: Figure, rows: pl.DataFrame, names: Mapping[str, str]) -> Axes:
    """A line for each `what`, and on it a dot with its interval for each `group` in `names`."""
    lines = rows["what"].unique(maintain_order=True).to_list()
    figure.set_figheight(len(lines) * (0.16 + 0.13 * len(names)) + 0.8)
    axes, handles = figure.subplots(), []
    for at, group in enumerate(names):
        own = rows.filter(group=group)
        place = np.array([lines.index(what) for what in own["what"]]) + 0.7 * ((at + 0.5) / len(names) - 0.5)
        estimate, low, high = (own[name].to_numpy() for name in _BAND)
        axes.hlines(place, low, high, color=COLOURS[at], linewidth=1.6)
        handles += axes.plot(estimate, place, "osD^vP*"[at], color=COLOURS[at], markersize=5, clip_on=False)
    axes.set_yticks(range(len(lines)), [label(what, 44) for what in lines], color=INK)
    axes.set(ylim=(len(lines) - 0.5, -0.5), xlim=(0, None))
    axes.tick_params(axis="y", length=0)
    axes.grid(visible=False, axis="y")
    axes.grid(visible=True, axis="x")
    if list(names) != ["all"]:
        style.legend(figure, handles, list(names.values()))
    return axes


def _named(subject: Subject, column: str) -> pl.Expr:
    return pl.col(column).map_elements(subject.state_name, pl.String)


def _expectancies(subject: Subject, model: Model, rows: str, figure: Figure) -> str:
    times, whom = _times(subject, rows)
    profiles, states = (times[name].unique(maintain_order=True).to_list() for name in ("profile", "state"))
    times = times.filter(pl.col("state").is_in(states[:_MOVES]))
    axes = _dots(
        figure,
        times.with_columns(what=_named(subject, "state"), group="profile"),
        {profile: profile for profile in profiles[: len(COLOURS)]},
    )
    first, last = model.spec["span"]
    axes.set_xlabel(f"Expected time from {label(model.label(model.spec['clock']))} {first:g} to {last:g}")
    some = _first(len(COLOURS), len(profiles), "profiles") + _first(_MOVES, len(states), "states")
    return f"For {whom}, with 95% intervals.{some}"


def _destinations(model: Model) -> list[str]:
    return list(dict.fromkeys(model.parts(coefficient.term)[0] for coefficient in model.coefficients))


def _incidence(subject: Subject, model: Model, figure: Figure) -> str:
    profiles, destinations = profiles_of(subject, model, ["survival"]), _destinations(model)
    colours, pale = _colours(subject, destinations), "#EEF0F2"
    for axes, profile in zip(style.panels(figure, min(len(profiles), _PANELS)), profiles, strict=False):
        layers = {state: curve_points(subject, model, f"{profile}, {state}", "incidence") for state in colours}
        if not (layers := {state: points for state, points in layers.items() if points.size}):
            raise NothingToDrawError("The model has no curves for its destinations.")
        begins = curve_points(subject, model, f"{profile}, {next(iter(layers))}", "hazard")[0, 0] - 1
        _stack(axes, {state: np.column_stack([(begins, 0, 0, 0), c]) for state, c in layers.items()}, colours, pale)
        axes.set(title=label(profile), xlabel="Duration")
    _key(figure, subject, colours, ("still in the spell" + ", or elsewhere" * (len(destinations) > len(colours)), pale))
    return f"The cumulative incidence of each exit, stacked.{_first(_PANELS, len(profiles), 'profiles')}"


def _hazards(subject: Subject, model: Model, figure: Figure) -> str:
    profiles, destinations = profiles_of(subject, model, ["survival"]), _destinations(model)
    shown, lines = profiles[: len(COLOURS)], []
    for axes, state in zip(style.panels(figure, min(len(destinations), _PANELS)), destinations, strict=False):
        curves = (curve_points(subject, model, f"{profile}, {state}", "hazard") for profile in shown)
        lines = [banded(axes, points, at) for at, points in enumerate(curves)]
        axes.set(title=f"To {label(subject.state_name(state), 28)}", xlabel="Period of the spell")
        style.whole_ticks(axes, 6)
    figure.axes[0].set(ylim=(0, None), ylabel="Hazard")
    style.legend(figure, lines, shown)
    some = _first(len(shown), len(profiles), "profiles") + _first(_PANELS, len(destinations), "destinations")
    return f"Bands are pointwise 95% intervals.{some}"


def _along(model: Model, cells: pl.DataFrame) -> tuple[pl.DataFrame, str] | None:
    """If a key of `by` is a number with many values: the cells with it as `time` and the others as `group`."""
    by, parts = model.spec.get("by", []), cells["stratum"].str.split(", ")
    if not by or not (parts.list.len() == len(by)).all():
        return None
    numbers = [parts.list.get(at).cast(pl.Float64, strict=False) for at in range(len(by))]
    at = int(np.argmax([0 if column.has_nulls() else column.n_unique() for column in numbers]))
    if numbers[at].has_nulls() or numbers[at].n_unique() < 5:
        return None
    others = [f"{model.label(by[k])} = " + parts.list.get(k) for k in range(len(by)) if k != at]
    group = pl.concat_str(map(pl.lit, others), separator=", ") if others else pl.lit("")
    return cells.with_columns(time=numbers[at], group=group).sort("time", maintain_order=True), by[at]


def _trends(axes: Axes, cells: pl.DataFrame, of: str, colours: Mapping[str, int], bands: bool = True) -> None:
    for state, at in colours.items():
        if (own := cells.filter(pl.col(of) == state)).height:
            time, estimate, low, high = own.select("time", *_BAND).to_numpy().T
            axes.fill_between(time, low, high, color=COLOURS[at], alpha=0.1, linewidth=0, visible=bands)
            axes.plot(time, estimate, color=COLOURS[at], linewidth=1.3)
    axes.yaxis.set_major_formatter(_percent())
    style.whole_ticks(axes, 6)


def _by_stratum(subject: Subject, model: Model, cells: pl.DataFrame, figure: Figure, xlabel: str) -> str:
    strata, lines = cells["stratum"].unique(maintain_order=True), cells.group_by("what").agg(pl.sum("n"))
    commonest = lines.sort("n", "what", descending=[True, False])["what"].head(_MOVES).to_list()
    names = {stratum: stratum_name(subject, model, stratum) for stratum in strata[: len(COLOURS)]}
    axes = _dots(figure, cells.filter(pl.col("what").is_in(commonest)).with_columns(group="stratum"), names)
    axes.xaxis.set_major_formatter(_percent())
    axes.set_xlabel(xlabel)
    return f"With 95% intervals.{_first(len(names), len(strata), 'strata')}{_first(_MOVES, lines.height, 'lines')}"


def _shares(subject: Subject, model: Model, rows: str, figure: Figure) -> str:
    cells = subject.warehouse.polars(f"SELECT * {rows} ORDER BY rowid")
    if not (along := _along(model, cells)):
        cells = cells.with_columns(what=_named(subject, "state"))
        return _by_stratum(subject, model, cells, figure, "Share of the observed waves")
    (cells, name), colours = along, _colours(subject, cells["state"].unique(maintain_order=True).to_list())
    groups = cells["group"].unique(maintain_order=True).to_list()
    for axes, group in zip(style.panels(figure, min(len(groups), _PANELS)), groups, strict=False):
        _trends(axes, cells.filter(group=group), "state", colours)
        axes.set(title=label(group), xlabel=label(model.label(name)))
    figure.axes[0].set_ylim(0, None)
    _key(figure, subject, colours)
    some = _first(_PANELS, len(groups), "groups") + _first(len(colours), cells["state"].n_unique(), "states")
    return f"The share of the observed waves in each state, with pointwise 95% intervals.{some}"


def _flows(subject: Subject, model: Model, rows: str, figure: Figure) -> str:
    cells = subject.warehouse.polars(
        f"SELECT * {rows} QUALIFY sum(n) OVER (PARTITION BY state, next_state) > 0 ORDER BY rowid"
    )
    if cells.is_empty():
        raise NothingToDrawError("No period ends in another state.")
    if not (along := _along(model, cells)):
        cells = cells.with_columns(what=_named(subject, "state") + " → " + _named(subject, "next_state"))
        return _by_stratum(subject, model, cells, figure, "Share of the state's periods that end in the move")
    cells, name = along
    colours = _colours(subject, pl.concat([cells["state"], cells["next_state"]]).unique(maintain_order=True).to_list())
    origins = [state for state in colours if state in cells["state"]][:_PANELS]
    groups = cells["group"].unique(maintain_order=True).to_list()
    bands = cells["time"].n_unique() <= _BANDED
    figure.set_figheight(1.6 * len(origins) + 0.7)
    grid = figure.subplots(len(origins), min(len(groups), _GROUPS), squeeze=False, sharex=True, sharey="row")
    for row, origin in zip(grid, origins, strict=True):
        for axes, group in zip(row, groups, strict=False):
            _trends(axes, cells.filter(state=origin, group=group), "next_state", colours, bands)
            axes.set_title(f"From {label(subject.state_name(origin), 22)}" + f", {label(group, 22)}" * bool(group))
            axes.set_xlabel(label(model.label(name)) if origin == origins[-1] else "")
        # A few thin cells would otherwise set the scale with their intervals.
        row[0].set_ylim(0, min(1.25 * cells.filter(state=origin)["estimate"].to_numpy().max(), 1.02))
    _key(figure, subject, colours)
    some = _first(_GROUPS, len(groups), "groups") + _first(len(origins), cells["state"].n_unique(), "states")
    about = ", with pointwise 95% intervals" * bands
    return f"The share of each state's periods that end in each other state{about}.{some}"
