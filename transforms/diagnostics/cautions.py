"""The diagnostics that matter, in words. The thresholds are rules of thumb; docs/methods/time.md lists them."""

import math
from collections.abc import Iterator

import polars as pl

from sojourn.schemas.errors import listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import ATTRITION

THIN = 10
# Below this many people, spells or events, a share says little.
_ENOUGH = 30
_LOST_SHARE = 0.25
_GAP_SHARE = 0.10
_LEFT_CENSORED_SHARE = 0.25
_SHORT_HAZARD = 0.25
_SEAM_RATIO = 1.5


def cautions(tables: dict[str, pl.DataFrame], study: Study, outline: Outline) -> list[str]:
    found = [
        *_attrition(tables["attrition"], tables["censoring"], study),
        *_left_censoring(tables["censoring"]),
        *(_short_spells(tables["transitions"]) if outline.is_panel else ()),
        *_misreports(tables["misreports"]),
        *_risk_sets(tables["risk_sets"]),
        *_heaping(tables["heaping"]),
        *_seams(tables["seams"]),
    ]
    if study.spells.last_period == "keep":
        found.append(
            '[spells] last_period = "keep" counts a step whose outcome is unknown as one with no event. '
            "This biases the hazard down."
        )
    if outline.weights_by_wave and study.design.attrition is not None:
        found.append(
            "The weight changes from wave to wave. If it is a longitudinal weight, it makes up for attrition already, "
            "and [design] attrition does so a second time. Give the first wave's as `weight`."
        )
    elif outline.is_panel and outline.weights_by_wave and study.design.weight_at is None:
        found.append(
            "The weight changes from wave to wave, and each period takes that of the wave at its start. A longitudinal "
            'weight makes up for those lost by its own wave, and so needs [design] weight_at = "end". To keep the '
            'start\'s, write weight_at = "start".'
        )
    return found


def _attrition(waves: pl.DataFrame, censoring: pl.DataFrame, study: Study) -> Iterator[str]:
    entered, n_spells = int(waves["entered"].sum()), int(censoring["spells"].sum())
    lost, gaps = int(censoring["lost"].sum()), int(censoring["gaps"].sum())
    # A dated history ends at the person's own interview by design.
    dated = study.episodes is not None and study.episodes.bounded and study.episodes.until is not None
    if not dated and lost >= max(_ENOUGH, _LOST_SHARE * entered) and study.design.attrition is None:
        yield (
            f"{lost / entered:.0%} of the people leave the panel before its last wave. Censoring their spells assumes "
            "that leaving says nothing of the event. See results.attrition; [design] attrition can make up for those "
            "lost."
        )
    if gaps >= max(_ENOUGH, _GAP_SHARE * n_spells):
        yield (
            f"{gaps / n_spells:.0%} of the spells are cut by a missed wave, and the spell after each has no known "
            f"start. [spells] bridge = {study.spells.bridge + 1} steps over short gaps."
        )


def _left_censoring(states: pl.DataFrame) -> Iterator[str]:
    n, total = int(states["left_censored"].sum()), int(states["spells"].sum())
    if n and (n == total or n >= max(_ENOUGH, _LEFT_CENSORED_SHARE * total)):
        yield (
            f"{n / total:.0%} of the spells are left-censored. Most models leave them out, and they tend to be long "
            'ones: kind = "left_truncated" uses them. See results.censoring.'
        )


def _short_spells(transitions: pl.DataFrame) -> Iterator[str]:
    exits = transitions.filter(pl.col("event") == 1, pl.col("next_state").ne_missing(ATTRITION))
    states = exits.group_by("state", maintain_order=True).agg(pl.col("n", "probability").sum())
    short = states.filter(pl.col("n") >= _ENOUGH, pl.col("probability") >= _SHORT_HAZARD)
    if short.height:
        shares = listing(f"{state!r} {share:.0%}" for state, _, share in short.iter_rows())
        yield (
            f"Spells last few waves (ending at each step: {shares}). Their starts are blurred and some are never seen, "
            'which biases the shape of a continuous-time hazard. kind = "semi_markov" allows for both, '
            'and so does "markov" if the hazards are constant.'
        )


def _misreports(states: pl.DataFrame) -> Iterator[str]:
    many = states.filter(excess=1).select("state", "returns", "expected")
    if many.height:
        counts = listing((f"{state!r} {n:,} against {expected:,.0f}" for state, n, expected in many.rows()), 4)
        yield (
            f"More spells last one wave and return to the state before than the other spells predict ({counts}). If "
            'these are wrong reports, they make hazards seem to fall steeply: kind = "semi_markov" with '
            "misclassification = true allows for them. See results.misreports."
        )


def _risk_sets(sets: pl.DataFrame) -> Iterator[str]:
    """A thin tail is usual. A thin risk set before a larger one, as under delayed entry, sways the curve after it."""
    later = pl.col("at_risk").cum_max(reverse=True).over("state")
    sway = (pl.col("flag") == "empty") | ((pl.col("flag") == "thin") & (pl.col("events") > 0))
    early = sets.filter(sway, later >= 2 * THIN)
    if early.height:
        places = listing(
            (f"{state!r} period {period:g}" for state, period in early.select("state", "period").rows()), 4
        )
        yield (
            f"Risk sets are empty or thin before they grow ({places}). Survival from there on rests on a few spells; "
            "consider starting the analysis later. See results.risk_sets."
        )


def _heaping(durations: pl.DataFrame) -> Iterator[str]:
    heaps = durations.filter(heaped=1)
    if heaps.height:
        yield (
            f"Spells heap at the durations {listing(heaps['duration'])}. If that is rounding or recall and not a real "
            "rhythm, a smooth hazard will misfit there. See results.heaping."
        )


def _seams(states: pl.DataFrame) -> Iterator[str]:
    at_seam, seam_periods = int(states["seam_events"].sum()), int(states["seam_periods"].sum())
    within, within_periods = int(states["within_events"].sum()), int(states["within_periods"].sum())
    if not at_seam or not within_periods:
        return
    share = seam_periods / (seam_periods + within_periods)
    excess = (at_seam - share * (at_seam + within)) / math.sqrt((at_seam + within) * share * (1 - share))
    ratio = (at_seam / seam_periods) / (within / within_periods) if within else math.inf
    if ratio >= _SEAM_RATIO and excess >= 3:
        size = f"{ratio:.1f} times as often between interviews as within one" if within else "only between interviews"
        yield (
            f'Transitions are reported {size} (seam bias). kind = "semi_markov" with seams = true corrects for it; in '
            "other models, add `seam` to the formula. See results.seams."
        )
