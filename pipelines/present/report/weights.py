"""The spread of the attrition weights."""

from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import FuncFormatter, LogLocator, NullLocator

from sojourn.pipelines.present.numbers import amount, number, percent
from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.style import COLOURS, MUTED
from sojourn.pipelines.present.report.subject import Subject
from sojourn.pipelines.present.results import Model
from sojourn.schemas.sql import literal


def spread(subject: Subject, model: Model, figure: Figure) -> str:
    columns = ", ".join(f"max(estimate) FILTER (profile = '{part}%')" for part in (5, 25, 50, 75, 95, 100))
    wave, p5, p25, median, p75, p95, largest = subject.numbers(
        f"""SELECT time, {columns} FROM results.curves WHERE model = {literal(model.name)} AND quantity = 'weight'
        GROUP BY 1 ORDER BY 1"""
    )
    axes, width = figure.subplots(), min(260 / len(wave), 16)
    axes.vlines(wave, p25, p75, color=COLOURS[4], linewidth=width, zorder=2.5)
    marks = {
        "median": axes.plot(wave, median, "_", color="black", markersize=width, zorder=3)[0],
        "middle 50%": Patch(facecolor=COLOURS[4]),
        "middle 90%": axes.vlines(wave, p5, p95, color=COLOURS[0], linewidth=1.2),
        "largest": axes.plot(wave, largest, "o", color=COLOURS[5], markersize=4, zorder=4)[0],
    }
    statistics, capped = model.statistics, ""
    if cap := statistics.get("cap"):
        marks["cap"] = axes.axhline(cap, color=MUTED, linewidth=0.9, linestyle="--")
        capped = f" {amount(statistics['n_capped'])} are capped at {number(cap, 2)}."
    if largest.max() > 10:
        axes.set_yscale("log")
        axes.yaxis.set(major_locator=LogLocator(subs=(1, 2, 5) if largest.max() < 1e3 else (1,)))
        axes.yaxis.set(minor_locator=NullLocator(), major_formatter=FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set(xlabel="Wave at the period's start", ylabel="Attrition weight")
    style.whole_ticks(axes, 12)
    style.legend(figure, list(marks.values()), list(marks))
    return (
        f"One over the chance of being observed up to each period's end, before any declared weight.{capped} Their "
        f"spread leaves the periods worth about {percent(statistics['effective_share'] or 0, 1)} of their number."
    )
