"""Figures of the panel itself: its sample, its states and its faults."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from sojourn.pipelines.present.numbers import MISSING, percent
from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.style import COLOURS, GREY, INK, MUTED, Chart, label
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.sample import phrase
from sojourn.schemas.ingested import LEFT_OUT
from sojourn.schemas.sql import literal

_SEQUENCES = 400
_MATRIX = 12
_LACKING = (LEFT_OUT, "censored", "left-censored", "never observed", "with no usable spell")
_STEPS = {
    "persons": "People",
    "spell starts": "How spells begin",
    "spells": "How spells end",
    "backward_recurrence": "Backward recurrence times",
    "forward_recurrence": "Forward recurrence times",
}


def sample_charts(subject: Subject) -> Iterator[Chart]:
    if subject.has("persons"):
        yield Chart("sample", "Where the sample went", partial(_sample, subject))


def state_charts(subject: Subject) -> Iterator[Chart]:
    if subject.has("results.state_shares") and len(subject.all_states) > 1:
        yield Chart("states", "State shares over time", partial(_shares, subject))
        if not subject.min_cell:
            yield Chart("sequences", "Individual sequences", partial(_sequences, subject))


def diagnostic_charts(subject: Subject) -> Iterator[Chart]:
    if subject.has("results.attrition"):
        yield Chart("attrition", "Attrition and return", partial(_attrition, subject))
    if subject.has("results.transitions") and len(subject.all_states) > 1:
        yield Chart("transitions", "Transitions from one period to the next", partial(_transitions, subject))
    if subject.has("results.heaping"):
        yield Chart("heaping", "Heaping of durations", partial(_heaping, subject))


def _sample(subject: Subject, figure: Figure) -> str:
    steps = [step for step in _STEPS if subject.run.step(step)]
    steps = [step for step in steps if not (subject.has("spells") and step.endswith("recurrence"))]
    counts = [subject.run.step(step) for step in steps]
    figure.set_figheight(0.27 * sum(map(len, counts)) + 0.42 * len(steps))
    grid = figure.subplots(len(steps), squeeze=False, height_ratios=[len(found) for found in counts]).ravel()
    for axes, step, found in zip(grid, steps, counts, strict=True):
        total, places = sum(count.n for count in found), range(len(found))
        colours = [COLOURS[1] if count.category in _LACKING else COLOURS[0] for count in found]
        bars = axes.barh(places, [count.n / total for count in found], height=0.72, color=colours)
        axes.bar_label(bars, [f"{count.n:,}  ({percent(count.n, total)})" for count in found], padding=5)
        axes.set_yticks(places, [label(phrase(count.outcome), 44) for count in found], color=INK)
        axes.set(xlim=(0, 1.24), ylim=(len(found) - 0.5, -0.5), xticks=[], title=f"{_STEPS[step]} ({total:,})")
        axes.tick_params(length=0)
        axes.spines["bottom"].set_visible(False)
        axes.grid(False)
    return "Unweighted counts. Orange marks what was censored, never seen or left out."


def _state_key(subject: Subject) -> tuple[list[str], list[str]]:
    """The colours and names of the states, with one entry for all that have no colour of their own."""
    colours, names = list(COLOURS[: len(subject.states)]), [subject.state_name(state) for state in subject.states]
    rest = subject.all_states[len(names) :]
    if not rest:
        return colours, names
    return [*colours, GREY], [*names, subject.state_name(rest[0]) if len(rest) == 1 else f"{len(rest):,} other states"]


def _shares(subject: Subject, figure: Figure) -> str:
    colours, names = _state_key(subject)
    wave, state, share = subject.numbers(
        f"""SELECT wave, {subject.state_number()}, sum({"weighted_share" if subject.weighted else "share"})
        FROM results.state_shares GROUP BY ALL"""
    )
    shares = np.zeros((len(names), len(subject.waves) + 1))
    shares[state.astype(int), np.searchsorted(subject.waves, wave)] = np.nan_to_num(share)
    axes = figure.subplots()
    areas = axes.stackplot(subject.wave_edges, shares, colors=colours, step="post", edgecolor="white", linewidth=0.4)
    axes.set(ylim=(0, 1), ylabel="Share of those observed")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(False)
    subject.wave_axis(axes)
    style.legend(figure, areas, names)
    return f"The {'weighted ' * subject.weighted}share of each state among the people observed at each wave."


def _sequences(subject: Subject, figure: Figure) -> str:
    colours, names = _state_key(subject)
    people = f"SELECT person_no FROM persons WHERE n_waves > 0 ORDER BY hash(person_no) LIMIT {_SEQUENCES}"
    chosen = np.sort(subject.numbers(people)[0]).astype(int)
    found = subject.warehouse.relation(
        f"""SELECT person_no, wave, {subject.state_number()} AS state FROM person_wave
        WHERE person_no IN ({", ".join(map(str, chosen))})"""
    ).fetchnumpy()
    cells = np.full((len(chosen), len(subject.waves)), len(names))
    cells[np.searchsorted(chosen, found["person_no"]), np.searchsorted(subject.waves, found["wave"])] = found["state"]
    cells = cells[np.lexsort(cells.T[::-1])]
    # An image has even columns, and waves may not be evenly spaced.
    edges = subject.wave_edges
    across = np.searchsorted(edges, np.linspace(edges[0], edges[-1], 2 * 1400 + 1)[1::2]) - 1
    palette = (255 * np.array([to_rgb(colour) for colour in [*colours, "white"]])).round().astype(np.uint8)
    figure.set_figheight(4.2)
    axes = figure.subplots()
    extent = (edges[0], edges[-1], len(chosen), 0)
    axes.imshow(palette[cells[:, across]], extent=extent, aspect="auto", interpolation="nearest")
    axes.set(ylabel="People", yticks=[])
    axes.grid(False)
    subject.wave_axis(axes)
    handles = [Patch(facecolor=colour) for colour in colours]
    if (cells == len(names)).any():
        handles, names = [*handles, Patch(facecolor="white", edgecolor=GREY)], [*names, "not observed"]
    style.legend(figure, handles, names)
    who = "person observed" if len(chosen) < _SEQUENCES else f"of {_SEQUENCES} people drawn at random, unweighted"
    return f"A line for each {who}, sorted by their states from the first wave on."


def _attrition(subject: Subject, figure: Figure) -> str:
    wave, observed, *flows = subject.numbers(
        "SELECT wave, observed, lost, missed, returned, entered FROM results.attrition ORDER BY 1"
    )
    left, right = figure.subplots(1, 2)
    figure.set_figheight(2.8)
    left.plot(wave, observed, color=COLOURS[-1], marker="o" if len(wave) <= 40 else "", markersize=3)
    left.set(title="People observed", ylim=(0, 1.08 * np.nanmax(observed)))
    names = ["lost for good", "missed this wave", "returned", "entered late"]
    lines = [right.plot(wave[1:], flow[1:], **style.line_style(at))[0] for at, flow in enumerate(flows)]
    right.set(title="Changes since the wave before")
    right.set_ylim(0, max(right.get_ylim()[1], 1))
    for axes in (left, right):
        subject.wave_axis(axes)
        axes.yaxis.set_major_formatter(style.with_commas())
    if not any(flow[1:].any() for flow in flows):
        raise style.NothingToDrawError("Everyone who was observed was observed at every wave.")
    style.legend(figure, lines, names)
    return "Unweighted counts. Whoever misses a wave and is seen later counts as missed, and then as returned."


def _transitions(subject: Subject, figure: Figure) -> str:
    commonest = ", ".join(map(literal, subject.all_states[:_MATRIX]))
    found = subject.rows(
        f"""SELECT state, CASE WHEN event = 0 THEN state WHEN next_state IN ({commonest}) THEN next_state END,
        sum(probability) FROM results.transitions WHERE state IN ({commonest}) GROUP BY ALL"""
    )
    origins = [state for state in subject.all_states[:_MATRIX] if any(row[0] == state for row in found)]
    targets = [*subject.all_states[:_MATRIX], *([None] if any(row[1] is None for row in found) else [])]
    if not origins:
        raise style.NothingToDrawError("The commonest states have no periods at risk.")
    matrix = np.zeros((len(origins), len(targets)))
    for origin, target, probability in found:
        matrix[origins.index(origin), targets.index(target)] = probability
    stays = np.array([[origin == target for target in targets] for origin in origins])
    top = max(np.nan_to_num(matrix[~stays]).max(), 1e-9)
    figure.set_figheight(0.36 * len(origins) + 1.2)
    axes = figure.subplots()
    axes.set_facecolor("#EEF0F2")
    axes.pcolormesh(np.ma.masked_where(stays, matrix), cmap="Blues", vmin=0, vmax=top, edgecolor="white")
    for (row, column), value in np.ndenumerate(matrix):
        colour = MUTED if stays[row, column] else "white" if value > 0.6 * top else INK
        share = MISSING if np.isnan(value) else percent(value, 1) if value else "0"
        axes.text(column + 0.5, row + 0.5, share, ha="center", va="center", color=colour)
    names = ["other" if state is None else label(subject.state_name(state), 22) for state in targets]
    slant: dict[str, Any] = {"rotation": 30, "ha": "right"} if max(map(len, names)) * len(names) > 110 else {}
    axes.set_xticks(np.arange(len(targets)) + 0.5, names, **slant)
    axes.set_yticks(np.arange(len(origins)) + 0.5, [label(subject.state_name(state), 26) for state in origins])
    axes.set(xlabel="To", ylabel="From", ylim=(len(origins), 0))
    axes.tick_params(length=0, labelcolor=INK)
    axes.spines[:].set_visible(False)
    axes.grid(False)
    some = f" Only the {_MATRIX} commonest states are shown." * (len(subject.all_states) > _MATRIX)
    return f"The share of each state's periods that end in each state, unweighted. Grey cells are stays.{some}"


def _heaping(subject: Subject, figure: Figure) -> str:
    duration, events, heaped = subject.numbers(
        "SELECT duration, events, heaped FROM results.heaping ORDER BY 1 LIMIT 240"
    )
    figure.set_figheight(2.6)
    axes = figure.subplots()
    width = 0.8 * (np.diff(duration).min() if len(duration) > 1 else 1)
    # A few collections, where a bar each would be hundreds of objects.
    for flag, colour in ((0, COLOURS[0]), (1, COLOURS[5])):
        at, height = duration[heaped == flag], events[heaped == flag]
        edges = np.stack([at - width / 2, at + width / 2], axis=1).ravel()
        if len(at):
            axes.stairs(np.stack([height, 0 * height], axis=1).ravel()[:-1], edges, fill=True, color=colour)
    axes.plot(duration[heaped == 1], events[heaped == 1] + 0.04 * events.max(), "v", color=COLOURS[5], markersize=4)
    axes.set(xlabel="Duration", ylabel="Completed spells")
    axes.yaxis.set_major_formatter(style.with_commas())
    style.whole_ticks(axes, 12)
    marked = "A triangle marks a duration" if heaped.any() else "There is no duration here"
    return f"Completed spells with a known start. {marked} at which far more end than the hazards on either side imply."
