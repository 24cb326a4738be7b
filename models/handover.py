"""A fit as a statsmodels results object, built from its result tables alone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
from statsmodels.base.model import LikelihoodModel, LikelihoodModelResults, LikelihoodResultsWrapper
from statsmodels.iolib.summary import Summary

from sojourn.schemas.errors import StudyError, listing


class SojournResults(LikelihoodModelResults):  # type: ignore[misc]
    """The terms that have an estimate and an error, with the model's own covariance and degrees of freedom."""

    def __init__(self, row: Mapping[str, Any], params: pd.Series, covariance: np.ndarray) -> None:
        # statsmodels reads the terms' names from a model's data, of which only the headings are kept.
        exog = pd.DataFrame(np.zeros((2, len(params))), columns=params.index)
        model = LikelihoodModel(pd.Series([0, 1], name="event"), exog, hasconst=False)
        self._row, self._unknown = row, np.isnan(covariance)
        super().__init__(model, params.to_numpy(), np.nan_to_num(covariance), use_t=row["df"] is not None)
        self.df_resid = np.inf if row["df"] is None else row["df"]
        self.df_model, self.nobs, self.cov_type = row["n_parameters"], row["n_rows"], row["variance"]
        self.aic, self.bic, self.deviance = row["aic"], row["bic"], row["deviance"]

    @property
    def llf(self) -> float | None:
        found: float | None = self._row["log_likelihood"]
        return found

    def cov_params(self, r_matrix: Any = None, *others: Any, **keys: Any) -> Any:
        """NaN where it rests on the covariance of two estimators that no model joins."""
        found = super().cov_params(r_matrix, *others, **keys)
        if not self._unknown.any() or others or keys.get("column") is not None:
            return found
        used = np.eye(len(self._unknown), dtype=bool) if r_matrix is None else np.asarray(r_matrix) != 0
        return np.where(used @ self._unknown @ used.T, np.nan, found)

    def summary(self, alpha: float = 0.05) -> Summary:
        row, summary = self._row, Summary()
        left = {"Kind:": row["kind"], "Covariance Type:": row["variance"], "Log-Likelihood:": self.llf}
        right = {"No. People:": row["n_persons"], "No. Observations:": self.nobs, "No. Events:": row["n_events"]}
        sides = [[(name, [_text(value)]) for name, value in side.items()] for side in (left, right)]
        summary.add_table_2cols(self, f"Sojourn model {row['model']}", *sides)
        summary.add_table_params(self, alpha=alpha, use_t=self.use_t)
        if row["message"]:
            summary.add_extra_txt(row["message"].splitlines())
        return summary


def to_statsmodels(tables: Mapping[str, pl.DataFrame]) -> LikelihoodResultsWrapper:
    row, stored = tables["models"].row(0, named=True), tables["covariance"]
    terms = tables["coefficients"].drop_nulls(["estimate", "std_error"])
    if terms.is_empty():
        others = f" It has only {listing(tables['coefficients']['term'])}." if tables["coefficients"].height else ""
        raise StudyError(f"the model {row['model']} has no terms with a standard error to test.{others}")
    names = terms["term"].to_list()
    covariance = stored.to_pandas().pivot(index="term", columns="other_term", values="value")
    values = np.array(covariance.reindex(index=names, columns=names), dtype=float)
    np.fill_diagonal(values, terms["std_error"].to_numpy() ** 2)
    return LikelihoodResultsWrapper(SojournResults(row, pd.Series(terms["estimate"].to_numpy(), names), values))


def _text(value: object) -> str:
    return "" if value is None else f"{value:.3f}" if isinstance(value, float) else str(value)
