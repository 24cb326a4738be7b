"""Figures of a model's margins: curves for each level of a covariate, and their differences with bands."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import polars as pl
from matplotlib.figure import Figure

from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.fitted import banded
from sojourn.pipelines.present.report.style import COLOURS, MUTED, Chart, NothingToDrawError, label
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model
from sojourn.pipelines.present.states import stored
from sojourn.schemas.sql import literal

_OUTCOMES = 3


def margin_charts(subject: Subject, model: Model) -> Iterator[Chart]:
    if rows := stored(subject.warehouse, model, "margins"):
        for (name,) in subject.rows(f"SELECT variable {rows} AND quantity = 'survival' GROUP BY 1 ORDER BY min(rowid)"):
            draw = partial(_curves, subject, model, name, f"{rows} AND variable = {literal(name)}")
            yield Chart(f"{model.name}:margins_{name}", f"{model.name}: margins of {model.names.variable(name)}", draw)


def _curves(subject: Subject, model: Model, name: str, rows: str, figure: Figure) -> str:
    found = subject.warehouse.polars(f"SELECT * {rows} AND quantity SIMILAR TO '(survival|incidence).*' ORDER BY rowid")
    if (found := found.drop_nulls("estimate")).is_empty():
        raise NothingToDrawError("These margins rest on a term with no estimate.")
    every = subject.warehouse.polars(f"SELECT level {rows} ORDER BY rowid")["level"].unique(maintain_order=True)
    levels = {level: model.names.level(name, level) for level in every[: len(COLOURS)]}
    outcomes = found["outcome"].unique(maintain_order=True).to_list()
    shown, reference, lines = (
        outcomes[: 1 + _OUTCOMES],
        label(f"{model.names.variable(name)}: {next(iter(levels.values()))}"),
        {},
    )
    figure.set_figheight(3.4 if len(shown) == 1 else 2.2 * len(shown) + 0.6)
    for pair, outcome in zip(figure.subplots(len(shown), 1 + (len(levels) > 1), squeeze=False), shown, strict=True):
        quantity = "survival" if outcome is None else "incidence"
        title = "Survival" if outcome is None else f"Left to {label(subject.state_name(outcome))}"
        for axes, difference in zip(pair, (False, True), strict=False):
            own = found.filter(pl.col("outcome").eq_missing(outcome), quantity=quantity + "_difference" * difference)
            for number, level in enumerate(levels):
                points = own.filter(level=level).select("time", "estimate", "conf_low", "conf_high").to_numpy()
                if len(points):
                    start = [0, *[float(outcome is None and not difference)] * 3]
                    points = points if model.spec.get("clock", "duration") != "duration" else np.vstack([start, points])
                    lines[level] = banded(axes, points.T, number, stepped=not model.traits.smooth)
            axes.set_title(f"Difference from {reference}" if difference else title)
            axes.set_xlabel(label(model.spec.get("clock", "duration")) if outcome == shown[-1] else "")
            axes.margins(x=0)
            if difference:
                axes.axhline(0, color=MUTED, linewidth=0.8)
            else:
                axes.set_ylim(0, 1.02 if outcome is None else None)
    variable = model.names.variable(name)
    style.legend(figure, list(lines.values()), [f"{variable}: {levels[level]}" for level in lines])
    some = f" Only {len(levels)} of {len(every)} levels are shown." * (len(every) > len(levels))
    some += f" Only {_OUTCOMES} destinations are shown." * (len(outcomes) > len(shown))
    return f"Averages over the fitted spells, with {variable} set for everyone in turn, and 95% bands.{some}"
