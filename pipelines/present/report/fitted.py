"""Figures of what a model stored: its coefficients and its curves."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from sojourn.models.core.traits import BIASED
from sojourn.pipelines.present.estimates import runs
from sojourn.pipelines.present.numbers import interval, number
from sojourn.pipelines.present.report import style
from sojourn.pipelines.present.report.style import COLOURS, INK, MUTED, Chart, label
from sojourn.pipelines.present.report.subject import Floats, Subject
from sojourn.pipelines.present.report.survival import stratum_name
from sojourn.pipelines.present.results import Coefficient, Model
from sojourn.schemas.sql import literal

_TERMS, _POINTS = 30, 400
# Past this a log ratio is no finding, and would flatten the rest of the plot.
_LARGEST = 30
_TITLES = {
    "incidence": "Cumulative incidence",
    "population_hazard": "Hazard, averaged over frailty",
    "population_survival": "Survival, averaged over frailty",
    "recurrence_survival": "Share with a longer recurrence time",
}
_OWN_FIGURE = {"cox_snell", "observed_share", "predicted_share", "probability", "log_likelihood", "weight", "mass"}


def coefficient_charts(model: Model) -> Iterator[Chart]:
    known = [c for run in runs(model.coefficients, fold=not model.traits.rates) if len(run) == 1 for c in run]
    known = [coefficient for coefficient in known if coefficient.estimate is not None]
    effects = [c for c in known if model.is_effect(c) and abs(c.estimate or 0) < _LARGEST]
    if effects:
        title = f"{model.name}: {model.ratio}s"
        yield Chart(f"{model.name}:coefficients", title, partial(_forest, model, effects, model.ratio))
    rates = [c for c in known if model.traits.rates and not model.is_effect(c) and "_ratio[" not in c.term]
    if model.traits.prefix == "move":  # whose other terms are shapes, logits and chances
        rates = [c for c in rates if c.p_value is None and "->" in c.term]
    if rates:
        yield Chart(f"{model.name}:rates", f"{model.name}: rates", partial(_forest, model, rates, None))


def curve_charts(subject: Subject, model: Model) -> Iterator[Chart]:
    stored = subject.rows(
        f"""SELECT quantity, bool_and(time = floor(time)) AND count(DISTINCT time) <= 200 FROM results.curves
        WHERE model = {literal(model.name)} AND estimate NOTNULL GROUP BY 1 ORDER BY min(rowid)"""
    )
    by_period, name = dict(stored), model.name
    skipped = {*_OWN_FIGURE, *(["survival"] if model.traits.empirical else [])}
    # The jumps of a step function at scattered times are no hazard to look at.
    if "cumulative_hazard" in by_period or (model.traits.empirical and not by_period.get("hazard")):
        skipped.add("hazard")
    if model.traits.prefix == "destination":  # whose curves have figures by destination
        return
    if "naive_survival" in by_period:
        for quantity in ("survival", "hazard"):
            draw = partial(_corrected, subject, model, quantity)
            yield Chart(f"{name}:{quantity}", f"{name}: corrected and naive {quantity}", draw)
        return
    if quantities := [quantity for quantity in by_period if quantity not in skipped][:4]:
        what = " and ".join(quantities) if model.traits.empirical else "fitted curves"
        yield Chart(f"{name}:curves", f"{name}: {what}", partial(_curves, subject, model, quantities))
    if "cox_snell" in by_period:
        yield Chart(f"{name}:residuals", f"{name}: Cox-Snell residuals", partial(_residuals, subject, model))
    if "predicted_share" in by_period:
        yield Chart(f"{name}:shares", f"{name}: observed and predicted shares", partial(_shares, subject, model))
    if "probability" in by_period:
        yield Chart(f"{name}:probabilities", f"{name}: state probabilities", partial(_probabilities, subject, model))


def _forest(model: Model, terms: Sequence[Coefficient], ratio: str | None, figure: Figure) -> str:
    shown = terms[:_TERMS]
    values = np.array([(c.estimate, c.conf_low, c.conf_high) for c in shown], dtype=float).T
    estimate, low, high = np.exp(values.clip(-_LARGEST, _LARGEST)) if ratio else values
    biased = np.array([(coefficient.note or "").partition(":")[0] == BIASED for coefficient in shown])
    places = np.arange(len(shown))
    figure.set_figheight(0.28 * len(shown) + 0.7)
    axes = figure.subplots()
    axes.hlines(places, low, high, color=[COLOURS[5 if flag else 0] for flag in biased], linewidth=1.6)
    axes.plot(estimate[~biased], places[~biased], "o", color=COLOURS[0], markersize=5.5)
    axes.plot(estimate[biased], places[biased], "X", color=COLOURS[5], markersize=6.5)
    axes.set_yticks(places, [label(model.label(coefficient.term), 44) for coefficient in shown], color=INK)
    axes.set_ylim(len(shown) - 0.4, -0.6)
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    digits = 3 if ratio else 4
    for place, row in enumerate(zip(estimate, low, high, strict=True)):
        text = number(row[0], digits) + (
            f"  ({interval(row[1], row[2], digits)})" if np.isfinite(row[1:]).all() else ""
        )
        axes.text(1.02, place, text, transform=axes.get_yaxis_transform(), va="center", color=MUTED)
    some = f" Only the first {_TERMS} of {len(terms):,} terms are shown." * (len(terms) > _TERMS)
    if ratio is None:
        axes.set_xlabel("Rate per unit of time")
        axes.set_xlim(left=0)
        axes.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        return f"Estimates with 95% intervals.{' A cross marks a biased estimator.' * bool(biased.any())}{some}"
    axes.axvline(1, color=MUTED, linewidth=0.9, zorder=1)
    axes.set_xscale("log")
    first, last = axes.get_xlim()
    span = last / first
    locator = MaxNLocator(6, steps=[1, 2, 5, 10]) if span < 6 else LogLocator(subs=(1, 2, 5) if span < 300 else (1,))
    axes.xaxis.set(major_locator=locator, minor_locator=NullLocator())
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel(f"{ratio.capitalize()} (log scale)")
    return f"exp(estimate) for one unit of each term, with its 95% interval. At 1 a term makes no difference.{some}"


def profiles_of(subject: Subject, model: Model, quantities: Sequence[str]) -> list[str]:
    found = subject.rows(
        f"""SELECT profile FROM results.curves WHERE model = {literal(model.name)}
        AND quantity IN ({", ".join(map(literal, quantities))}) GROUP BY 1 ORDER BY min(rowid)"""
    )
    return [profile for (profile,) in found]


def curve_points(subject: Subject, model: Model, profile: str, quantity: str) -> Floats:
    """Time, estimate and band, at no more points than a figure can show."""
    return subject.numbers(
        f"""SELECT time, estimate, conf_low, conf_high FROM results.curves
        WHERE model = {literal(model.name)} AND profile = {literal(profile)} AND quantity = {literal(quantity)}
        QUALIFY (row_number() OVER (ORDER BY time DESC) - 1) % (count(*) OVER () // {_POINTS} + 1) = 0 ORDER BY 1"""
    )


def banded(axes: Axes, points: Floats, number: int, stepped: bool = False) -> Line2D:
    time, estimate, low, high = points
    axes.fill_between(time, low, high, step="post" if stepped else None, color=COLOURS[number], alpha=0.14, linewidth=0)
    look = {"drawstyle": "steps-post" if stepped else "default", "marker": "o" if len(time) == 1 else ""}
    return axes.plot(time, estimate, **style.line_style(number), **look)[0]  # type: ignore[arg-type]


def _curves(subject: Subject, model: Model, quantities: Sequence[str], figure: Figure) -> str:
    profiles = profiles_of(subject, model, quantities)
    shown, smooth = profiles[: len(COLOURS)], model.traits.smooth
    own_clock = model.traits.own_clock or model.spec.get("clock", "duration") != "duration"
    lines: list[Line2D] = []
    for axes, quantity in zip(style.panels(figure, len(quantities), shared=False), quantities, strict=True):
        stepped = not smooth and quantity not in ("hazard", "population_hazard")
        lines = []
        for at, profile in enumerate(shown):
            points = curve_points(subject, model, profile, quantity)
            if quantity.endswith("survival") and not own_clock and len(points[0]) and 0 < points[0, 0] <= 1:
                points = np.column_stack([(0, 1, 1, 1), points])
            lines.append(banded(axes, points, at, stepped))
        axes.set_title(_TITLES.get(quantity, quantity.replace("_", " ").capitalize()))
        axes.set_xlabel("Time on the model's clock" if own_clock else "Duration")
        axes.set_ylim(0, 1.02 if quantity.endswith("survival") else None)
        if np.ptp(axes.get_xlim()) > 3:
            style.whole_ticks(axes)
    if shown != ["all"]:
        style.legend(figure, lines, [stratum_name(subject, model, profile) for profile in shown])
    some = f" Only the first {len(shown)} of {len(profiles):,} curves are shown." * (len(profiles) > len(shown))
    return f"Bands, where there are any, are pointwise 95% intervals.{some}"


def _corrected(subject: Subject, model: Model, quantity: str, figure: Figure) -> str:
    """A panel for each state or move, with each profile's curve and the naive one."""
    stored, profiles = profiles_of(subject, model, [quantity]), list(model.spec.get("profiles", {}))
    prefixes = [f"{profile}, " for profile in profiles[:3]] or [""]
    parts = [name.removeprefix(prefixes[0]) for name in stored if name.startswith(prefixes[0])]
    lines: list[Line2D] = []
    for axes, part in zip(style.panels(figure, len(parts[:6]), shared=quantity == "survival"), parts, strict=False):
        lines = []
        for colour, prefix in zip(COLOURS, prefixes, strict=False):
            curves = [curve_points(subject, model, prefix + part, name) for name in (quantity, f"naive_{quantity}")]
            own, naive = (np.column_stack([(0, 1, 1, 1), c]) if quantity == "survival" else c for c in curves)
            axes.fill_between(own[0], own[2], own[3], color=colour, alpha=0.14, linewidth=0)
            lines += axes.plot(own[0], own[1], color=colour)
            lines += axes.plot(naive[0], naive[1], color=colour, linestyle=style.DASHES[1], linewidth=1.2)
        axes.set(title=label(part), xlabel="Duration", ylim=(0, 1.02 if quantity == "survival" else None))
        style.whole_ticks(axes)
    style.legend(figure, lines, [prefix + kind for prefix in prefixes for kind in ("corrected", "naive")])
    some = " Only the first profiles and panels are shown." * (len(profiles) > 3 or len(parts) > 6)
    who = "" if profiles else ", at the mean of any covariates"
    return f"Solid lines, with 95% bands, are the model's{who}. Dashed ones take the reported spells as true.{some}"


def _residuals(subject: Subject, model: Model, figure: Figure) -> str:
    time, hazard, *_ = curve_points(subject, model, "residuals", "cox_snell")
    figure.set_size_inches(4.6, 3)
    axes = figure.subplots()
    axes.plot([0, time[-1]], [0, time[-1]], color=MUTED, linewidth=0.9, linestyle="--")
    axes.plot(time, hazard, color=COLOURS[0])
    axes.set(xlabel="Cox-Snell residual", ylabel="Its cumulative hazard", xlim=(0, None), ylim=(0, None))
    return "If the model holds, the residuals are unit exponential and the curve follows the dashed diagonal."


def _in_colour_order(subject: Subject, states: Sequence[str]) -> Mapping[str, int]:
    return {state: at for at, state in enumerate(subject.states) if state in states}


def _shares(subject: Subject, model: Model, figure: Figure) -> str:
    axes, lines = figure.subplots(), []
    states = _in_colour_order(subject, profiles_of(subject, model, ["predicted_share"]))
    for state, number_ in states.items():
        time, observed, *_ = curve_points(subject, model, state, "observed_share")
        axes.plot(time, observed, "o", color=COLOURS[number_], markersize=4, markerfacecolor="white")
        lines.append(banded(axes, curve_points(subject, model, state, "predicted_share"), number_))
    axes.set(ylabel="Share", ylim=(0, None))
    subject.wave_axis(axes)
    style.legend(figure, lines, [subject.state_name(state) for state in states])
    return "Circles are the observed shares of the states, and lines those that the fitted rates predict."


def _probabilities(subject: Subject, model: Model, figure: Figure) -> str:
    first = next(iter(model.spec.get("profiles", {})), None)
    prefix, stored = f"{first}, " if first else "", set(profiles_of(subject, model, ["probability"]))
    clock = model.spec.get("clock")
    pairs = [(a, b) for a in subject.states[:6] for b in subject.states if f"{prefix}{a}->{b}" in stored]
    origins, lines = list(dict.fromkeys(origin for origin, _ in pairs)), {}
    if not origins:
        raise style.NothingToDrawError("The model has none of the commonest states.")
    for axes, origin in zip(style.panels(figure, len(origins)), origins, strict=True):
        for target, number_ in _in_colour_order(subject, [b for a, b in pairs if a == origin]).items():
            points = curve_points(subject, model, f"{prefix}{origin}->{target}", "probability")
            lines[target] = banded(axes, points, number_)
        axes.set(
            title=f"From {label(subject.state_name(origin), 28)}", ylim=(0, 1.02), xlabel=label(clock or "Time since")
        )
        style.whole_ticks(axes, 6)
    style.legend(figure, list(lines.values()), [subject.state_name(state) for state in lines])
    who = f"for the profile {first}" if first else "at the mean of any covariates"
    if clock:
        return f"The probability of each state, by the state at the start{f', {who}' * bool(first)}, with 95% bands."
    return f"The probability of each state some time after being in another, {who}, with 95% bands."
