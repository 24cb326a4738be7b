"""`turnbull`: the nonparametric survival curve of left-, right- and interval-censored times."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, Ints, floats, tally
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.variance import Scores, chosen, linearised, replicated
from sojourn.models.kinds.turnbull.npmle import MOST_DENSE, Brackets, inverse_information, levels, maximise, scores
from sojourn.models.risk_sets.intervals import log_log_interval
from sojourn.models.risk_sets.product_limit import crossing
from sojourn.models.risk_sets.strata import Strata, WithStrata, cells
from sojourn.schemas.errors import FitError
from sojourn.schemas.outline import Outline

_KEYS = ("_stratum", "lower", "upper")
# How many steps get a linearised error when a curve has too many for all, and how many are worked out at once.
_SOME_STEPS, _BLOCK = 200, 50


class Turnbull(WithStrata):
    def columns(self, outline: Outline) -> list[str]:
        return ["entry", "lower", "upper"]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        return {"n_zero_length": pl.col("upper").is_null() & (pl.col("lower") <= pl.col("entry"))}

    def fit(self, sample: Sample) -> Result:
        if late := sample.rows.sum(lambda frame: int((frame["entry"] > 0).sum())):
            raise FitError(
                f"turnbull does not support delayed entry, which {late:,} spells have. Leave them out with "
                'where = "entry = 0", or use kind = "parametric" with time = "grouped".'
            )
        strata = Strata.of(sample.rows, self.by)
        rows = sample.rows.view(lambda frame: _brackets(strata.number(frame)))
        counted = strata.split(cells(rows, _KEYS))
        curves = [_Curve.of(part) for part in counted]
        # By stratum: each spell's person, cell and weight.
        pieces = rows.keep(lambda frame: list(map(_members, strata.split(frame), counted)))
        errors = chosen(
            sample,
            model=partial(_from_information, sample, curves, pieces),
            linear=partial(_from_information, sample, curves, pieces),
            replicate=partial(_replicated, sample, curves, pieces),
        )
        result = Result(log_likelihood=sum(each.log_likelihood for each in curves))
        for number, (each, error) in enumerate(zip(curves, errors, strict=True)):
            result.curves += each.tables(strata.labels[number], error, sample.df)
            result.statistics |= {strata.name(name, number): value for name, value in each.statistics.items()}
            if np.isnan(error).any() and each.size > MOST_DENSE:
                result.warnings.append(
                    f"Survival{strata.place(number)} has {each.size:,} steps. Errors are given at {_SOME_STEPS}."
                )
            if each.size + 1 < len(each.brackets.left):
                result.warnings.append(
                    f"Only {each.size + 1:,} of the {len(each.brackets.left):,} intervals{strata.place(number)} that "
                    "could hold events do. The errors take that as known, and so are approximate."
                )
        if self.to:
            result.warnings.append("Other exits censor, so survival is that of a world without them.")
        return result


def _brackets(frame: pl.DataFrame) -> pl.DataFrame:
    """With an infinite `upper` for a censored time. Another exit censors at the middle of its bracket."""
    lower, upper = (pl.col(name).cast(pl.Float64) for name in ("lower", "upper"))
    other = pl.col("exit") > pl.col("event")
    return frame.select(
        "person_no",
        "_stratum",
        "_w",
        lower=pl.when(other).then((lower + upper) / 2).otherwise(lower),
        upper=pl.when(~other).then(upper).fill_null(np.inf),
    )


_Members = tuple[Ints, Ints, Floats]


def _members(frame: pl.DataFrame, counted: pl.DataFrame) -> _Members:
    found = frame.join(
        counted.select("lower", "upper").with_row_index("cell"), ["lower", "upper"], maintain_order="left"
    )
    return found["person_no"].to_numpy(), found["cell"].to_numpy().astype(np.intp), floats(found, "_w")


@dataclass(frozen=True)
class _Curve:
    """One stratum's estimate."""

    brackets: Brackets
    weight: Floats
    # Every finite end of a bracket: survival is determined at these, and not between them.
    times: Floats
    cdf: Floats
    log_likelihood: float
    statistics: dict[str, float]

    @classmethod
    def of(cls, counted: pl.DataFrame) -> "_Curve":
        lower, upper, weight = (floats(counted, name) for name in ("lower", "upper", "_w"))
        brackets = Brackets.of(lower, upper)
        found = maximise(brackets, weight)
        closed = np.isfinite(brackets.right)
        statistics = {
            "median": crossing(brackets.left[closed], brackets.right[closed], 1 - found.cdf[1:][closed]),
            "kuhn_tucker_gap": found.gap,
            "iterations": found.rounds,
        }
        times = np.union1d(lower[lower > 0], upper[np.isfinite(upper)])
        return cls(brackets, weight, times, found.cdf, found.log_likelihood, statistics)

    @property
    def size(self) -> int:
        """The distinct values of F between 0 and 1."""
        return int(levels(self.cdf)[-1]) - 1

    def tables(self, label: str, error: Floats, df: float | None) -> list[pl.DataFrame]:
        """`error` is given at each end of an innermost interval."""
        end = np.searchsorted(self.brackets.right, self.times, side="right")
        survival = 1 - self.cdf[end]
        error = np.where(survival > 0, error[end], np.nan)
        held = np.isfinite(self.brackets.right) & (np.diff(self.cdf) > 0)
        return [
            curve(label, "survival", self.times, survival, *log_log_interval(survival, error, df), error),
            curve(label, "mass", self.brackets.right[held], np.diff(self.cdf)[held]),
        ]

    def refit(self, weight: Floats) -> Floats:
        if not weight.any():
            return np.full(len(self.cdf), np.nan)
        # Not from the estimate itself, as these steps never give mass back to an interval with none.
        return maximise(self.brackets, weight, 0.9 * self.cdf + 0.1 * np.linspace(0, 1, len(self.cdf))).cdf


def _from_information(sample: Sample, curves: list[_Curve], pieces: Shards[list[_Members]]) -> list[Floats]:
    return [_linearised(sample, each, pieces, number) for number, each in enumerate(curves)]


def _replicated(sample: Sample, curves: list[_Curve], pieces: Shards[list[_Members]]) -> list[Floats]:
    def weights(multiplier: Floats, piece: list[_Members]) -> tuple[Floats, ...]:
        return tuple(
            tally(cell, weight * multiplier[person], len(each.weight))
            for (person, cell, weight), each in zip(piece, curves, strict=True)
        )

    def refit(multiplier: Floats) -> Floats:
        return np.concatenate(list(map(_Curve.refit, curves, pieces.sum(partial(weights, multiplier)))))

    variance = replicated(sample, np.concatenate([each.cdf for each in curves]), refit, diagonal=True)
    return np.split(np.sqrt(variance), np.cumsum([len(each.cdf) for each in curves])[:-1])


def _linearised(sample: Sample, each: _Curve, pieces: Shards[list[_Members]], number: int) -> Floats:
    """From the observed information of the steps, alone or as the bread of a sandwich."""
    variance = np.concatenate([[0.0], np.full(each.size, np.nan), [0.0]])
    steps = np.arange(each.size) if each.size <= MOST_DENSE else np.linspace(0, each.size - 1, _SOME_STEPS).astype(int)
    score = scores(each.brackets, each.cdf)
    bread = inverse_information(score, each.weight, steps)

    def influence(block: Floats, piece: list[_Members]) -> Scores:
        person, cell, weight = piece[number]
        return Scores(person, score[cell] @ block * weight[:, None])

    if not sample.robust:
        variance[steps + 1] = bread[steps, np.arange(len(steps))]
    else:
        for start in range(0, len(steps), _BLOCK):
            values = pieces.view(partial(influence, bread[:, start : start + _BLOCK]))
            variance[steps[start : start + _BLOCK] + 1] = linearised(sample, values, diagonal=True)
    return np.asarray(np.sqrt(variance.clip(0))[levels(each.cdf)])
