"""`least_squares`: Miller's (1976) regression of log duration, with no law assumed for its errors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import polars as pl
from pydantic import Field, model_validator

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, group_rows, tally
from sojourn.models.core.conditioning import conditioned
from sojourn.models.core.estimates import NO_ERROR, Estimates, critical
from sojourn.models.core.formula import parse
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.profiles import check_profile, profile_frame
from sojourn.models.core.result import Result, curve
from sojourn.models.core.sample import Sample
from sojourn.models.core.shards import Shards
from sojourn.models.core.spec import Spec, WithExit, WithFormula
from sojourn.models.core.terms import Terms
from sojourn.models.core.variance import chosen, replicated, square_root
from sojourn.models.kinds.least_squares.bootstrap import Bootstrap
from sojourn.models.kinds.least_squares.miller import MillerLine, miller, null_space
from sojourn.models.risk_sets.intervals import log_log_interval
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline

_CURVE_POINTS = 50


class LeastSquares(WithFormula, WithExit):
    draws: int = Field(200, ge=20, le=100_000)
    """Bootstrap samples. A standard error is itself uncertain by 1 / sqrt(2 draws) of its size."""
    seed: int = Field(1, ge=0)
    """The bootstrap's seed."""

    @model_validator(mode="after")
    def _profiles_complete(self) -> Self:
        for name, values in self.profiles.items():
            check_profile(name, values, parse(self.formula).variables, paths=False)
        return self

    def check(self, outline: Outline) -> None:
        if outline.bracketed:
            raise StudyError('least_squares needs durations, not `lower` and `upper`. Use kind = "parametric".')

    def restrictions(self, smaller: Spec) -> list[str] | None:
        return [] if self.same_apart_from(smaller, "draws", "seed") else None

    def fit(self, sample: Sample) -> Result:
        sample.require_events()
        frame, terms = sample.frame(), Terms.learn(self.formula, sample.rows)
        _require_plain_durations(frame)
        rows = _Rows.of(frame, terms)
        line = rows.fit(np.ones(frame.height))
        times = np.unique(np.quantile(floats(frame, "duration"), np.linspace(0, 1, _CURVE_POINTS), method="lower"))
        profiles = {
            name: terms.new_matrix(profile_frame(values), f"profiles.{name}")[0]
            for name, values in self.profiles.items()
        }

        def values(fit: MillerLine) -> Floats:
            """The coefficients, as reported and as fitted, then each profile's survival; NaN for what is left open."""
            lost = fit.null.any(axis=1) & ~line.null.any(axis=1)
            curves = [np.where(x[lost].any(), np.nan, _survival(fit, x, times)) for x in profiles.values()]
            return np.concatenate([np.where(lost, np.nan, fit.beta), np.linalg.solve(rows.back, fit.beta), *curves])

        size, point = len(terms.names), values(line)
        covariance = self._covariance(sample, rows, point, lambda multiplier: values(rows.fit(multiplier)))
        estimates = Estimates(
            terms.names, line.beta, covariance[:size, :size], rows.missing(line), None, line.null, sample.df
        )
        errors, fitted = np.sqrt(np.diag(covariance)), covariance[size : 2 * size, size : 2 * size]
        if np.isfinite(estimates.covariance).all() and np.isfinite(fitted).all():
            estimates = replace(estimates, root=rows.back @ square_root(fitted))
        if line.cycle is None and line.swing > rows.typical_error(fitted):
            raise FitError("the steps neither settle nor repeat, and swing by more than a standard error.")
        result = Result(
            estimates,
            n_parameters=size - line.null.shape[1],
            statistics={"cycle_length": line.cycle, "cycle_swing": line.swing, "tail_share": line.survival[-1]},
            warnings=_warnings(sample, line),
            predictor={"terms": terms.to_json(), "estimates": estimates.to_json()},
            terms=terms,
        )
        if not sample.survey.replicates:
            result.summary["variance"] = "bootstrap"
            cause = "no standard error: over a tenth of the bootstrap draws leave the term without an estimate"
            result.coefficients = estimates.table().with_columns(pl.col("note").replace(NO_ERROR, cause))
        for number, (name, x) in enumerate(profiles.items()):
            if estimates.undetermined(x[None])[0]:
                result.warnings.append(f"Profile {name} has no curve: it uses a term with no estimate.")
                continue
            survival, error = (each[2 * size :].reshape(len(profiles), -1)[number] for each in (point, errors))
            result.curves.append(
                curve(name, "survival", times, survival, *log_log_interval(survival, error, sample.df), error)
            )
        return result

    def _covariance(self, sample: Sample, rows: "_Rows", point: Floats, refit: Callable[[Floats], Floats]) -> Floats:
        bootstrap = partial(self._bootstrap, sample, rows, point, refit)
        replicate = partial(replicated, sample, point, lambda multiplier: refit(multiplier[rows.person]))
        return chosen(sample, model=bootstrap, linear=bootstrap, replicate=replicate)

    def _bootstrap(self, sample: Sample, rows: "_Rows", point: Floats, refit: Callable[[Floats], Floats]) -> Floats:
        if sample.n_persons < 2:
            raise FitError("a bootstrap needs at least two people.")
        bootstrap = Bootstrap(rows.person, rows.content, sample.survey.clusters)
        draws = np.full((self.draws, len(point)), np.nan)
        for number, multiplier in enumerate(bootstrap.multipliers(self.draws, self.seed)):
            if multiplier[rows.event[rows.cell]].any():
                draws[number] = refit(multiplier)
        found = np.isfinite(draws)
        away = np.where(found, draws - np.nansum(draws, axis=0) / found.sum(axis=0).clip(1), 0)
        # Scaling each column by its own count keeps the matrix a covariance.
        away *= np.where(found.mean(axis=0) >= 0.9, np.sqrt(bootstrap.scale / (found.sum(axis=0) - 1).clip(1)), np.nan)
        return np.asarray(away.T @ away)

    def predict(self, stored: Mapping[str, Any], frame: pl.DataFrame) -> pl.DataFrame:
        """The mean of log duration, and the geometric mean of duration."""
        x = Terms.from_json(stored["terms"]).new_matrix(frame, "the new rows")
        estimates = Estimates.from_json(stored["estimates"])
        centre, error = np.where(estimates.undetermined(x), np.nan, x @ estimates.theta), estimates.errors(x)
        reach = critical(estimates.df) * error
        bounds = {"geometric_mean_low": np.exp(centre - reach), "geometric_mean_high": np.exp(centre + reach)}
        return pl.DataFrame(
            {"log_duration": centre, "log_duration_se": error, "geometric_mean": np.exp(centre), **bounds}
        )


@dataclass(frozen=True)
class _Whole:
    x: Matrix
    weights: Floats


@dataclass(frozen=True)
class _Rows:
    """The spells, collapsed to cells in an order that depends on their values alone."""

    person: Ints
    cell: Ints
    # As `cell`, but telling weights apart too.
    content: Ints
    weight: Floats
    # By cell. Columns are centred and scaled, for the sake of a covariate in the millions.
    x: Floats
    y: Floats
    event: Flags
    # From the coefficients of `x` to those of the formula.
    back: Floats
    collinear: Flags

    @classmethod
    def of(cls, frame: pl.DataFrame, terms: Terms) -> Self:
        if terms.constant is None:
            raise StudyError("formula: least_squares needs an intercept, or a full set of dummies in its place.")
        keys = list(dict.fromkeys([*terms.variables, "duration", "event"]))
        cell, member = group_rows(frame, keys)
        cells, unit = frame[member], terms.constant
        whole = _Whole(terms.matrix(cells), np.ones(cells.height))
        shards, _, conditioning = conditioned(Shards.of(whole), terms)
        x = shards.first(lambda shard: shard.x.dense())
        centre = np.where(unit == 0, x.mean(axis=0), 0)
        scale = np.abs(x - centre).max(axis=0)
        scale[scale <= 1e-12 * np.abs(centre)] = np.inf
        x = (x - centre) / scale
        back = conditioning.turn @ (np.eye(len(unit)) - np.outer(unit, centre)) / np.where(np.isinf(scale), 1, scale)
        content = group_rows(frame.select("_w", cell=cell), ["cell", "_w"])[0]
        y, event = np.log(floats(cells, "duration")), cells["event"].to_numpy() == 1
        person, weight = frame["person_no"].to_numpy(), floats(frame, "_w")
        return cls(person, cell, content, weight, x, y, event, back, ~null_space(x.T @ x)[0])

    def fit(self, multiplier: Floats) -> MillerLine:
        """On the scale of the formula. `multiplier` is by row."""
        line = miller(self.x, self.y, self.event, tally(self.cell, self.weight * multiplier, len(self.y)))
        null = self.back @ line.null
        null[np.abs(null) < 1e-9 * np.abs(self.back) @ np.abs(line.null)] = 0
        return replace(line, beta=self.back @ line.beta, null=null)

    def missing(self, line: MillerLine) -> dict[int, str]:
        """A collinear term is left out, as in R. Where only censored spells tell terms apart, none of them is known."""
        inner = np.linalg.solve(self.back, line.null)
        moves = (np.abs(self.x @ inner) > 1e-6 * np.abs(inner).max(axis=0)).any(axis=0)
        notes = {int(j): "no completed spell informs it" for j in np.flatnonzero(line.null[:, moves].any(axis=1))}
        return notes | {
            int(j): "collinear with earlier terms, or an empty cell" for j in np.flatnonzero(self.collinear)
        }

    def typical_error(self, covariance: Floats) -> float:
        """The root mean square standard error of the fitted values, from the covariance of the coefficients of `x`."""
        weight = tally(self.cell, self.weight, len(self.y))
        return float(np.sqrt(np.maximum((((self.x.T * weight) @ self.x / weight.sum()) * covariance).sum(), 0)))


def _survival(line: MillerLine, x: Floats, times: Floats) -> Floats:
    """The residuals' Kaplan-Meier curve, moved to the line at `x`."""
    passed = np.searchsorted(line.residuals, np.log(times) - x @ line.beta + 1e-9, side="right")
    return np.append(1.0, line.survival)[passed]


def _require_plain_durations(frame: pl.DataFrame) -> None:
    if late := (frame["entry"] > 0).sum():
        raise FitError(
            f"least_squares does not support delayed entry, which {late:,} spells have. Leave them out with "
            'where = "entry = 0", or use kind = "parametric".'
        )
    if instant := (frame["duration"] <= 0).sum():
        raise FitError(
            f"{instant:,} spells end at time 0, which has no logarithm. Give them a small duration, or leave them out "
            'with where = "duration > 0".'
        )


def _warnings(sample: Sample, line: MillerLine) -> list[str]:
    warnings = []
    if sample.n_events < sample.n_rows:
        warnings.append(
            "Miller's slopes hold if censoring times shift with the fitted line. Censoring at one time for all, as at "
            'the end of a panel, can pull them far towards 0: compare with kind = "parametric".'
        )
    if line.survival[-1] > 0.01:
        warnings.append(
            f"{line.survival[-1]:.0%} of the residuals lie past the last completed one, so the intercept and the "
            "predicted durations are too low."
        )
    if line.swing > 1e-3:
        warnings.append(f"The steps cycle within {line.swing:.2g} of the line that is given, which is their mean.")
    if sample.outline.is_panel:
        warnings.append("A panel's durations are rounded up to the next wave, and are taken as exact here.")
    return warnings
