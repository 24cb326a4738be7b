"""Duration-dependent rates in continuous time, from each person's whole sequence of reports.

It is the semi-Markov extension that Tuma and Hannan (1979) name, seen through a hidden Markov model of the reports.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from sojourn.models.core.arrays import Floats, floats, group_rows, tally
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import check_profile, profile_frame
from sojourn.models.core.result import Result
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import Spec
from sojourn.models.core.terms import Terms
from sojourn.models.kinds.markov.keys import WithTransitions, require_paths
from sojourn.models.kinds.semi_markov.fitting import Sequences
from sojourn.models.kinds.semi_markov.forecast import Stays
from sojourn.models.kinds.semi_markov.histories import Calendar, Standardised, collapsed
from sojourn.models.kinds.semi_markov.inference import CANNOT_TELL, infer
from sojourn.models.kinds.semi_markov.naive import naive
from sojourn.models.kinds.semi_markov.process import HiddenProcess, law_of
from sojourn.models.laws.log_rate import check_breaks
from sojourn.schemas.errors import FitError, StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier, mentioned
from sojourn.schemas.study.section import OneOrMore

# The work grows with the square of the waves, and with the cube of the parameters.
_MOST_WAVES, _MOST_TERMS = 600, 500
_MOST_POINTS = 200
_SAME_PERSON = pl.col("person_no") == pl.col("person_no").shift()


class SemiMarkov(WithTransitions):
    distribution: Literal["weibull", "exponential", "piecewise"] = "weibull"
    """The law of each move's hazard."""
    breaks: OneOrMore[float] = Field(default_factory=list)
    """With `"piecewise"`, the durations at which a hazard may jump, such as `[3, 12]`."""
    misclassification: bool = False
    """Whether each wave's report may be wrong."""
    seams: bool = False
    """Whether an interview may repeat one report for all its waves. It needs `[panel] seam_every`."""
    cells: int | None = Field(None, ge=2, le=64)
    """The grid's cells in a step. Left out, it is 4, or more if needed."""

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if bool(self.breaks) != (self.distribution == "piecewise"):
            raise ValueError('distribution = "piecewise" and `breaks`, such as [6, 12], go together')
        check_breaks(self.breaks)
        if self.left_censored == "drop":
            raise ValueError("it follows whole histories, and sums over a first spell's start: remove `left_censored`")
        for name, values in self.profiles.items():
            check_profile(name, values, self.variables())
        return self

    def joins_rows(self) -> bool:
        return True

    def columns(self, outline: Outline) -> list[str]:
        return ["wave", "state"]

    def extend(self, frame: pl.DataFrame) -> pl.DataFrame:
        """A wave that lacks a covariate keeps its report, which may be of a death, and takes the last known value."""
        needed = [name for name in self.variables() if name not in parse(self.formula).lenient]
        frame = frame.with_columns(pl.col(name).fill_nan(None) for name in needed if frame[name].dtype.is_float())
        lacking = [name for name in needed if frame[name].has_nulls()]
        return frame.with_columns(
            *(pl.col(name).forward_fill().backward_fill().over("person_no") for name in lacking),
            _carried=pl.any_horizontal(False, *(pl.col(name).is_null() for name in lacking)) & _SAME_PERSON.shift(-1),
            event=(_SAME_PERSON & (pl.col("state") != pl.col("state").shift())).fill_null(False).cast(pl.Int32),
        )

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        """A history ends with its first report of an absorbing state, and cannot begin with one."""
        if not (absorbing := [*outline.absorbing, *self.absorbing]):
            return {}
        absorbed = pl.col("state").is_in(absorbing)
        ended = absorbed.cum_max().shift().over("person_no").fill_null(absorbed)
        return {"n_left_absorbing": ended & ~absorbed, "n_absorbing": ended}

    def check(self, outline: Outline) -> None:
        super().check(outline)
        if self.seams and outline.seam is None:
            raise StudyError("seams = true needs [panel] seam_every, the number of waves that an interview covers.")
        if picked := mentioned(self.where or "", ["state", *outline.varying]):
            raise StudyError(
                f"where: {picked[0]!r} changes within a history, which this kind fits whole. Select people by fixed "
                "covariates, and put what varies in the formula."
            )
        if self.distribution != "exponential" and len(outline.calendar) > _MOST_WAVES:
            raise StudyError(
                f"{len(outline.calendar):,} waves are past this kind's limit of {_MOST_WAVES}. Waves so many and close "
                'miss few spells: use kind = "parametric", or distribution = "exponential".'
            )

    def restrictions(self, smaller: Spec) -> list[str] | None:
        if not isinstance(smaller, SemiMarkov) or not self.same_apart_from(smaller, "distribution", "breaks", "cells"):
            return None
        if (smaller.distribution, smaller.breaks) == (self.distribution, self.breaks):
            return []
        return list(law_of(self.distribution, self.breaks).names) if smaller.distribution == "exponential" else None

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        steps = pl.concat(sample.rows.map(_steps)).group_by("before", "state").sum()
        terms = Terms.learn(self.formula, sample.rows)
        process, warnings = self._process(sample, steps, terms)
        rows = sample.rows.view(partial(_prepared, process.states, *_known_starts(sample)))
        waves = np.array(sample.outline.calendar)
        seam = sample.outline.seam if self.seams else None
        calendar = Calendar(waves, None if seam is None else (waves - seam[1]) // seam[0])
        design, grams = _design(terms, process, rows)
        model = Sequences(process, rows.keep(partial(collapsed, process, calendar, design)), grams)
        try:
            peak = model.maximise(_start(process, steps), self.cells)
        except FitError as error:
            cause = CANNOT_TELL if self.misclassification else "Allow fewer `transitions`, or a simpler law."
            raise FitError(f"{error} {cause}") from None
        found = infer(sample, model, design, peak)
        stays, shortcut = Stays(process, terms, found.fitted), naive(sample, rows, terms, process, waves)
        result = Result(
            found.reported,
            found.table,
            peak.log_likelihood,
            model.whole.shape[1],
            warnings=warnings + found.warnings,
            predictor=stays.to_json(),
            terms=terms,
            positions=list(process.copies),
        )
        with np.errstate(all="ignore"):
            self._describe(result, stays, design.centre, int(waves[-1] - waves[0]), shortcut)
            beside = process.natural(shortcut)
        result.statistics |= {f"naive[{process.names[j]}]": beside[j] for j in process.of_moves.ravel()}
        result.statistics |= found.statistics
        if carried := int(steps["carried"].sum()):
            result.statistics["n_carried"] = carried
            result.warnings.append(f"{carried:,} waves lack a covariate, and take the person's last known value.")
        return result

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """Each state's mean and median stay. With a column `time`, also its survival and each move's hazard."""
        stays = Stays.from_json(stored)
        timed = "time" in frame and "time" not in stays.terms.variables
        if timed and (floats(frame, "time") < 0).any():
            raise StudyError("the new rows: `time` must not be negative.")
        group, member = group_rows(
            frame, [name for name in (*stays.terms.variables, *["time"] * timed) if name in frame]
        )
        parts = []
        for rows in frame[member].iter_slices(2000) if len(member) else [frame]:
            with np.errstate(all="ignore"):
                x = stays.terms.new_matrix(rows, "the new rows")
                parts.append(stays.predict(x, floats(rows, "time") if timed else None))
        return pl.concat(parts)[group]

    def _process(self, sample: Sample, steps: pl.DataFrame, terms: Terms) -> tuple[HiddenProcess, list[str]]:
        changes = steps.filter(pl.col("before") != pl.col("state"))
        states, moves, warnings = self.allowed(set(steps["state"]), set(changes["before"]))
        if not moves:
            raise FitError("none of the `transitions` starts in a state that anyone is seen to leave.")
        absorbing = {*sample.outline.absorbing, *self.absorbing}
        alive = [number for number, state in enumerate(states) if state not in absorbing]
        firsts = steps.filter(pl.col("before").is_null())["state"].to_list()
        # Only a wrong report can hide a first state that no one reports.
        hidden = [number for number in alive if states[number] not in firsts and (self.misclassification or self.seams)]
        process = HiddenProcess(
            states,
            moves,
            alive,
            [number for number in alive if states[number] in firsts] + hidden,
            terms.names,
            self.distribution,
            self.breaks,
            sample.outline.step,
            self.misclassification,
            self.seams,
        )
        if len(process.names) > _MOST_TERMS:
            raise FitError(
                f"the model has {len(process.names):,} terms, past this kind's limit of {_MOST_TERMS}. Merge states "
                "under [panel] states, or list the `transitions` that can happen."
            )
        if not self.misclassification:
            require_paths(states, process.chain, changes.select("before", "state", "n"))
        if stuck := sorted(set(states) - set(changes["before"]) - absorbing):
            warnings.append(f"No one is seen to leave {listing(stuck)}. If no one can, name it in `absorbing`.")
        if "reported_state" in sample.origin.table("person_wave").columns:
            warnings.append(
                "[spells] smooth has removed short runs that this model expects, which biases it. Remove that."
            )
        if returned := sample.left_out.get("n_left_absorbing"):
            warnings.append(f"{returned:,} waves follow an absorbing state and report another. They are left out.")
        return process, warnings

    def _describe(self, result: Result, stays: Stays, centre: Floats, span: int, shortcut: Floats) -> None:
        for name, values in (self.profiles or {"": {}}).items():
            path = any(isinstance(value, list) for value in values.values())
            step = 1 if path else -(-span // _MOST_POINTS)
            clock = pl.DataFrame({"_step": np.arange(span // step)})
            if name:
                x = stays.terms.new_matrix(profile_frame(values, clock), f"profiles.{name}")
            else:
                x = np.tile(np.append(1, centre[1:]), (clock.height, 1))
            stays.describe(result, f"{name}, " * bool(name), x, step, shortcut, durations=not path)


def _steps(frame: pl.DataFrame) -> pl.DataFrame:
    """Sums by each report and the one `before` it, which is NULL for a person's first."""
    return (
        frame.select(
            "state",
            before=pl.when(_SAME_PERSON).then(pl.col("state").shift()),
            weight="_w",
            exposure=pl.col("_w") * pl.col("wave").diff(),
            carried="_carried",
        )
        .group_by("before", "state")
        .agg(pl.all().sum(), n=pl.len())
    )


def _known_starts(sample: Sample) -> tuple[Floats, Floats]:
    """By person_no: the first wave and the time in the state before it, or NaN where that is unknown."""
    names = ("person_no", "start_wave", "entry")
    try:
        spells = sample.origin.table("spells")
    except StudyError:
        spells = None
    if spells is None or not {*names, "spell", "left_censored"} <= set(spells.columns):
        return np.full(1, np.nan), np.full(1, np.nan)
    shards = spells.shards({name: identifier(name) for name in names}, "spell = 1 AND left_censored = 0")
    known = pl.concat(shards.map(lambda frame: frame))
    person = known["person_no"].to_numpy()
    found = np.full((2, person.max(initial=0) + 2), np.nan)
    found[:, person] = floats(known, "start_wave"), floats(known, "entry")
    return found[0], found[1]


def _prepared(states: list[str], wave: Floats, elapsed: Floats, frame: pl.DataFrame) -> pl.DataFrame:
    person = np.minimum(frame["person_no"].to_numpy(), len(wave) - 1)
    return frame.with_columns(
        _report=pl.col("state").cast(pl.Enum(states)).to_physical().cast(pl.Int8),
        _elapsed=np.where(wave[person] == frame["wave"].to_numpy(), elapsed[person], np.nan),
    )


def _design(terms: Terms, process: HiddenProcess, rows: Shards[pl.DataFrame]) -> tuple[Standardised, list[Floats]]:
    """Centred and scaled columns, with their mean x x' in the steps from each move's origin and in the first waves."""
    near = rows.first(lambda frame: terms.matrix(frame.head(1)).dense()[0]) * (np.arange(len(terms.names)) > 0)

    def products(frame: pl.DataFrame) -> Floats:
        cell, member = group_rows(frame, terms.variables)
        x, weight = terms.matrix(frame[member]).dense() - near, floats(frame, "_w")
        first = ~frame.select(_SAME_PERSON.fill_null(False)).to_series().to_numpy()
        origin = np.where(np.append(first[1:], True), -1, frame["_report"].to_numpy())
        chosen = [*(origin == state for state in range(len(process.states))), first]
        return np.array([x.T * tally(cell, weight * rows, len(x)) @ x for rows in chosen])

    grams = rows.sum(products)
    whole = grams.sum(axis=0) / grams[:, 0, 0].sum()
    mean = whole[0] * (np.arange(len(near)) > 0)
    spread = np.sqrt(np.maximum(np.diag(whole) - mean**2, 0))
    spread = np.where(spread > 1e-9 * np.sqrt(np.diag(whole)), spread, 1)
    turn = (np.eye(len(near)) - np.outer(np.eye(len(near))[0], mean)) / spread
    sources = [*process.chain.origins, *[-1] * len(process.of_opening)]
    return Standardised(terms, near + mean, spread), [turn.T @ grams[j] @ turn / grams[j, 0, 0] for j in sources]


def _start(process: HiddenProcess, steps: pl.DataFrame) -> Floats:
    """Constant rates, as if each change that was reported were one move, and a few wrong reports."""
    number = {state: at for at, state in enumerate(process.states)} | {None: -1}
    counts, exposure = np.zeros((2, len(number), len(process.states)))
    for before, state, weight, time in steps.select("before", "state", "weight", "exposure").iter_rows():
        counts[number[before], number[state]], exposure[number[before], number[state]] = weight, time
    theta, origins, counts = np.zeros(len(process.names)), process.chain.origins, np.maximum(counts, 0.5)
    theta[process.of_moves[:, 0]] = np.log(
        counts[origins, process.chain.targets] * process.unit / exposure[origins].sum(axis=1)
    )
    theta[process.of_opening[:, 0]] = np.log(counts[-1, process.opening[1:]] / counts[-1, process.opening[0]])
    theta[process.of_chances] = [-4.0] * len(process.mistakes) + [-1.5] * process.seams
    return theta
