"""From the maximum to estimates on their own scale, with no number for what the data does not determine."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl
from scipy import special

from sojourn.models.core.arrays import Flags, Floats, Ints
from sojourn.models.core.estimates import Estimates, critical
from sojourn.models.core.newton import COLLINEAR, Maximum
from sojourn.models.core.sample import Sample
from sojourn.models.core.variance import estimated
from sojourn.models.kinds.semi_markov.fitting import GRID_ERROR, Peak, Sequences
from sojourn.models.kinds.semi_markov.histories import HistoryBatch, Standardised
from sojourn.models.kinds.semi_markov.process import HiddenProcess
from sojourn.schemas.errors import FitError, listing

AT_ZERO = "on the boundary: the likelihood is greatest at 0, so there is no standard error"
NO_MOVE = "no estimate: the rate of this move is 0"
UNDETERMINED = "no estimate: the data does not determine it, or its best value is infinite"
CANNOT_TELL = (
    "The data cannot tell misclassification from short spells: a wave in another state fits as either. More waves, or "
    "closer ones, would help."
)
_CONFOUNDED = "no standard error: other values fit about as well, with other chances of misreport"
# If free chances of misreport widen some error of the moves by more than this factor, the two are confounded.
_INFLATION = 5.0
# So they are if the likelihood bends away from a bell by so many standard errors.
_BEND = 0.75


class Inference(NamedTuple):
    # In the process's parameters for the formula's own columns. `unbounded` spans all that is not determined.
    fitted: Estimates
    reported: Estimates
    table: pl.DataFrame
    warnings: list[str]
    statistics: dict[str, float | None]


def infer(sample: Sample, model: Sequences, design: Standardised, peak: Peak) -> Inference:
    process, size = model.process, len(peak.theta)
    turn = np.eye(size)
    for columns in process.copies:
        turn[np.ix_(columns, columns)] = np.diag(1 / design.spread)
        turn[columns[0], columns] -= design.centre / design.spread

    def both(theta: Floats) -> Floats:
        """Replicates vary on the scale that is reported, and curves need the other."""
        with np.errstate(all="ignore"):
            return np.append(turn @ theta, process.natural(turn @ theta))

    natural = [(both(peak.theta + step) - both(peak.theta - step))[size:] / 2e-6 for step in 1e-6 * np.eye(size)]
    slopes = np.vstack([turn, np.transpose(natural)])

    def touched(directions: Floats) -> Flags:
        return np.asarray(np.linalg.norm(slopes @ directions, axis=1) > 1e-3 * np.linalg.norm(slopes, axis=1))

    def refit(multiplier: Floats) -> Floats:
        theta, lost = model.refit(peak, multiplier)
        # A chance that a replicate puts at 0 is an estimate like any other.
        chance = np.tile(np.isin(np.arange(size), process.of_chances), 2) & (np.tile(both(theta)[size:], 2) < 1e-4)
        return np.where(touched(lost) & ~chance, np.nan, both(theta))

    values = both(peak.theta)
    notes = _notes(model, peak, values[size:], touched(peak.lost)[size:])
    null = (np.eye(size) - model.whole @ (model.whole.T @ model.gram))[:, ~model.kept]
    missing = notes | {size + j: note for j, note in notes.items()}
    maximum = Maximum(values, peak.log_likelihood, np.empty(0), missing, peak.basis, peak.lost, null, 0)
    joint = estimated(sample, process.names * 2, maximum, peak.covariance, partial(model.scores, peak), refit, slopes)
    loose = np.hstack([peak.lost, null])
    fitted, reported = (
        Estimates(process.names, values[part], joint.covariance[part, part], notes, slopes[part] @ loose, df=joint.df)
        for part in (slice(size), slice(size, None))
    )
    statistics: dict[str, float | None] = {}
    if process.distribution != "exponential":
        statistics |= {"cells": peak.cells, "grid_error": peak.grid_error}
    # A move that hardly happens is as good as unknown already, and must not cost the others their errors.
    firm = [np.isin(own, list(notes)).sum() == (~model.kept[own]).sum() for own in process.of_moves]
    moves = process.of_moves[np.array(firm) & (np.diag(peak.covariance)[process.of_moves[:, 0]] < 9)].ravel()
    if process.mistakes:
        statistics["misclassification_inflation"] = _inflation(process, peak, moves)
    warnings = _warnings(process, peak, notes)
    if confounded := bool(process.mistakes) and _confounded(model, peak, notes, moves):
        warnings.append(CANNOT_TELL)
        fitted, reported = (replace(part, covariance=part.covariance * np.nan) for part in (fitted, reported))
    reported = replace(reported, unbounded=np.eye(size)[:, sorted(notes)])
    table = _table(process, reported)
    if confounded:
        table = table.with_columns(
            note=pl.when(pl.lit(pl.Series(reported.known))).then(pl.lit(_CONFOUNDED)).otherwise("note")
        )
    return Inference(fitted, reported, table, warnings, statistics)


def _confounded(model: Sequences, peak: Peak, notes: dict[int, str], moves: Ints) -> bool:
    process = model.process
    if not len(moves) or any(notes.get(j) == UNDETERMINED for j in process.of_chances[: len(process.mistakes)]):
        return True
    if _inflation(process, peak, moves) > _INFLATION or np.diag(process.emissions(peak.theta)).min() < 0.5:
        return True
    try:
        return model.bend(peak, moves) > _BEND
    except FitError:
        return True


def _notes(model: Sequences, peak: Peak, values: Floats, lost: Flags) -> dict[int, str]:
    process = model.process
    notes = dict.fromkeys(np.flatnonzero(lost).tolist(), UNDETERMINED)
    notes |= {int(j): AT_ZERO for j in process.of_chances if values[j] < 1e-4 and (lost[j] or values[j] < 1e-12)}
    for columns in process.of_moves[process.beyond(peak.theta)[process.of_moves[:, -1]] != 0]:
        notes |= dict.fromkeys(columns.tolist(), UNDETERMINED)
    if lost.any():
        for columns in process.of_moves[model.batches.sum(partial(_most_moves, process, peak.theta)) < 0.05]:
            notes |= dict.fromkeys(columns.tolist(), NO_MOVE) | {int(columns[0]): AT_ZERO}
    return notes | dict.fromkeys(np.flatnonzero(~model.kept).tolist(), COLLINEAR)


def _most_moves(process: HiddenProcess, theta: Floats, batch: HistoryBatch) -> Floats:
    """A bound on how often each move is expected to happen in spells that the panel could follow."""
    total = np.zeros(len(process.moves))
    for chunk, weight in batch.weighted():
        scales = process.scales(theta, chunk.x)[:, chunk.pattern].max(axis=1)
        total += process.cumulative(process.extras(theta), chunk.times[-1:])[:, 0, 0] * (scales @ np.abs(weight))
    return total


def _inflation(process: HiddenProcess, peak: Peak, moves: Ints) -> float:
    """The largest factor by which an error of the moves is wider than if the chances of misreport were known."""
    errors = np.sqrt(np.abs(np.diag(peak.covariance)))
    covariance = peak.covariance / np.outer(*[np.where(errors > 1e-6, errors, np.inf)] * 2)
    chances = process.of_chances[: len(process.mistakes)]
    across, free = covariance[np.ix_(moves, chances)], np.diag(covariance)[moves]
    explained = (across @ np.linalg.pinv(covariance[np.ix_(chances, chances)], 1e-9) * across).sum(axis=1)
    return float(np.sqrt(np.max(free / np.maximum(free - explained, 1e-8 * free + 1e-300), initial=1)))


def _table(process: HiddenProcess, estimates: Estimates) -> pl.DataFrame:
    """A rate's interval is symmetric in its logarithm, and a chance's in its logit. Neither is tested against 0."""
    table, position = estimates.table(), np.arange(len(process.names))
    rate, chance = np.isin(position, process.of_moves[:, 0]), np.isin(position, process.of_chances)
    value, margin = table["estimate"].to_numpy(), critical(estimates.df) * table["std_error"].to_numpy()
    bounds = {}
    with np.errstate(all="ignore"):
        for name, reach in ("conf_low", -margin), ("conf_high", margin):
            of_chance = special.expit(special.logit(value) + reach / (value * (1 - value)))
            bounds[name] = np.select([rate, chance], [value * np.exp(reach / value), of_chance], value + reach)
    return table.with_columns(
        pl.when(pl.lit(pl.Series(~rate & ~chance))).then(pl.col("statistic", "p_value")),
        estimate=pl.when(pl.col("note") == AT_ZERO).then(0.0).otherwise("estimate"),
        **bounds,
    )


def _warnings(process: HiddenProcess, peak: Peak, missing: dict[int, str]) -> list[str]:
    # A state in which no one begins is no fault.
    notes = {j: note for j, note in sorted(missing.items()) if j not in process.of_opening}
    zero, loose = ([process.names[j] for j in notes if notes[j] == note] for note in (AT_ZERO, UNDETERMINED))
    warnings = [f"{listing(zero)}: the estimate is 0, on the boundary of its range."] if zero else []
    if loose:
        warnings.append(f"The data does not determine {listing(loose)}. Fit fewer `transitions` or a simpler law.")
    if not peak.grid_error <= 2 * GRID_ERROR:
        warnings.append(
            f"With more than {peak.cells} `cells` an estimate could move by {peak.grid_error:.1f} standard errors: "
            "spells are short beside a step. Raise `cells`."
        )
    return warnings
