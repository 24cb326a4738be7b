"""Estimates with their covariance, and the tests and intervals that follow from them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import polars as pl
from scipy import special

from sojourn.models.core.arrays import Flags, Floats
from sojourn.models.core.newton import Maximum

NO_ERROR = "no standard error: some replicate weights leave the term without an estimate"
# Terms that cancel to within this share of their size leave only rounding.
_CANCELLED = 1e-5


def critical(df: float | None) -> float:
    """The multiple of a standard error that gives a 95% interval."""
    return float(special.ndtri(0.975) if df is None else special.stdtrit(df, 0.975))


def exponentiated(name: str, log_value: Floats, error: Floats, df: float | None) -> dict[str, Floats]:
    """A positive quantity with its standard error and interval, from its logarithm and the error of that."""
    with np.errstate(all="ignore"):
        value, factor = np.exp(log_value), np.exp(critical(df) * error)
        return {name: value, f"{name}_se": value * error, f"{name}_low": value / factor, f"{name}_high": value * factor}


def chi2_p_value(chi2: float, restrictions: float, df: float | None = None) -> float:
    """The upper tail of chi-square or, under a design with `df` degrees of freedom, of F."""
    chi2 = max(chi2, 0)
    return float(
        special.chdtrc(restrictions, chi2) if df is None else special.fdtrc(restrictions, df, chi2 / restrictions)
    )


@dataclass(frozen=True)
class Estimates:
    names: list[str]
    # Finite even for a term with no estimate, so that fitted values are their limits.
    theta: Floats
    covariance: Floats
    # Why a term has no estimate, by position.
    missing: Mapping[int, str] = field(default_factory=dict)
    # Columns that span the directions which diverge, and those which change nothing.
    unbounded: Floats | None = None
    null: Floats | None = None
    df: float | None = None
    # Under replicate weights, a row of estimates for each.
    refits: Floats | None = None
    # covariance = root root', if terms are so nearly collinear that a quadratic form in it would be lost to rounding.
    root: Floats | None = None

    @classmethod
    def of(cls, names: Sequence[str], maximum: Maximum, covariance: Floats, df: float | None) -> Self:
        return cls(list(names), maximum.theta, covariance, maximum.notes, maximum.unbounded, maximum.null, df)

    @property
    def known(self) -> Flags:
        return ~np.isin(np.arange(len(self.names)), list(self.missing))

    def diverges(self, rows: Floats) -> Flags:
        """Whether each linear combination of the parameters runs off to infinity, or may."""
        net, gross = _along(rows, self.unbounded)
        return np.asarray(np.linalg.norm(net, axis=1) > _CANCELLED * np.linalg.norm(gross, axis=1))

    def undetermined(self, rows: Floats) -> Flags:
        """Whether each linear combination depends on a collinear term or an empty cell."""
        net, gross = _along(rows, self.null)
        return np.asarray((net > _CANCELLED * gross).any(axis=1))

    def linear(self, rows: Floats) -> tuple[Floats, Floats]:
        """Linear combinations of the parameters, NaN where there is no finite one, and their standard errors."""
        return np.where(self.undetermined(rows) | self.diverges(rows), np.nan, rows @ self.theta), self.errors(rows)

    def errors(self, gradients: Floats) -> Floats:
        """Delta-method standard errors, for a row of derivatives each. NaN where they are not determined."""
        finite = np.isfinite(np.diag(self.covariance))
        usable = np.where(np.outer(finite, finite), self.covariance, 0)
        with np.errstate(invalid="ignore", over="ignore"):
            errors = np.sqrt(np.maximum(((gradients @ usable) * gradients).sum(axis=1), 0))
            errors = errors if self.root is None else np.linalg.norm(gradients @ self.root, axis=1)
        unknown = (gradients[:, ~finite & self.known] != 0).any(axis=1) | self.undetermined(gradients)
        return np.where(unknown, np.nan, errors)

    def delta(self, function: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
        """A smooth vector function of the parameters and its standard errors, by central differences."""
        with np.errstate(all="ignore"):
            value = function(self.theta)
            gradients = np.zeros((len(value), len(self.theta)))
            spread = np.sqrt(np.nan_to_num(np.abs(np.diag(self.covariance))))
            for j, step in enumerate(np.where(spread > 0, 1e-4 * spread, 1e-6)):
                shift = np.eye(1, len(self.theta), j)[0] * step
                gradients[:, j] = (function(self.theta + shift) - function(self.theta - shift)) / (2 * step)
            errors = self.errors(gradients)
            if self.root is not None:
                moves = [function(self.theta + step) - function(self.theta - step) for step in 1e-3 * self.root.T]
                errors = np.where(self.undetermined(gradients), np.nan, np.linalg.norm(moves, axis=0) / 2e-3)
            errors = np.where(self.diverges(gradients), np.nan, errors)
            return np.where(self.undetermined(gradients), np.nan, value), errors

    def table(self) -> pl.DataFrame:
        """The rows of `results.coefficients`."""
        with np.errstate(all="ignore"):
            estimate = np.where(self.known, self.theta, np.nan)
            error = np.where(self.known, np.sqrt(np.maximum(np.diag(self.covariance), 0)), np.nan)
            statistic = np.where(error > 0, estimate / error, np.nan)
        tail = special.ndtr(-np.abs(statistic)) if self.df is None else special.stdtr(self.df, -np.abs(statistic))
        notes = [self.missing.get(j) or (NO_ERROR if np.isnan(error[j]) else None) for j in range(len(self.names))]
        return pl.DataFrame(
            {
                "term": pl.Series(self.names, dtype=pl.String),
                "estimate": estimate,
                "std_error": error,
                "statistic": statistic,
                "p_value": 2 * tail,
                "conf_low": estimate - critical(self.df) * error,
                "conf_high": estimate + critical(self.df) * error,
                "note": pl.Series(notes, dtype=pl.String),
            }
        )

    def covariance_table(self) -> pl.DataFrame:
        names = pl.Series(self.names, dtype=pl.String).filter(self.known)
        row, column = np.indices((len(names), len(names))).reshape(2, -1)
        value = self.covariance[np.ix_(self.known, self.known)].ravel()
        return pl.DataFrame({"term": names[row], "other_term": names[column], "value": value})

    def to_json(self) -> dict[str, Any]:
        arrays = {name: getattr(self, name) for name in ("theta", "covariance", "unbounded", "null", "root")}
        lists = {name: None if array is None else _with_nulls(array) for name, array in arrays.items()}
        return {"names": self.names, "missing": list(self.missing.items()), "df": self.df, **lists}

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        theta, covariance = (np.array(stored[name], dtype=float) for name in ("theta", "covariance"))
        unbounded, null, root = (
            None if stored.get(name) is None else np.array(stored[name], ndmin=2)[: len(theta)]
            for name in ("unbounded", "null", "root")
        )
        covariance = covariance.reshape(len(theta), len(theta))
        return cls(
            stored["names"], theta, covariance, dict(stored["missing"]), unbounded, null, stored["df"], root=root
        )


def _with_nulls(array: Floats) -> Any:
    values = array.astype(object)
    values[~np.isfinite(array)] = None
    return values.tolist()


def _along(rows: Floats, directions: Floats | None) -> tuple[Floats, Floats]:
    """How far each row moves along each direction, and how far it would if none of its terms cancelled."""
    rows = np.where(np.isfinite(rows), rows, 0)
    directions = np.empty((rows.shape[1], 0)) if directions is None else directions
    return np.abs(rows @ directions), np.abs(rows) @ np.abs(directions)
