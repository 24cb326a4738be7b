"""Fitting one model, and its result as rows of the result tables."""

import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.drawing import NoRowsError, draw
from sojourn.models.core.result import Result
from sojourn.models.core.retention import Retention
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec, WithFormula
from sojourn.models.core.survey import Survey
from sojourn.models.core.table import Readable
from sojourn.models.disclosure import thin_parts
from sojourn.models.registry import parse_spec
from sojourn.schemas.errors import FitError, StudyError
from sojourn.schemas.outline import Outline
from sojourn.schemas.tables.results import RESULTS
from sojourn.schemas.tables.validation import polars_schema


@dataclass(frozen=True)
class Data:
    """What models are fitted to."""

    table: Callable[[str], Readable]
    outline: Outline
    survey: Survey
    retention: Callable[[], Retention] | None = None
    min_cell: int | None = None

    def sample(self, spec: Spec, also: tuple[str, ...] = ()) -> Sample:
        return draw(spec, self.table, self.outline, self.survey, also, self.retention)


@dataclass(frozen=True)
class Fitted:
    """One model's rows in each result table."""

    name: str
    spec: Spec
    tables: dict[str, pl.DataFrame]

    @property
    def summary(self) -> dict[str, Any]:
        """Its row of `results.models`."""
        return self.tables["models"].row(0, named=True)

    @property
    def coefficients(self) -> pl.DataFrame:
        return self.tables["coefficients"]

    @property
    def comparisons(self) -> pl.DataFrame:
        return self.tables["comparisons"]

    @property
    def curves(self) -> pl.DataFrame:
        return self.tables["curves"]

    @property
    def life_table(self) -> pl.DataFrame:
        return self.tables["life_table"]

    @property
    def margins(self) -> pl.DataFrame:
        return self.tables["margins"]

    @property
    def flows(self) -> pl.DataFrame:
        return self.tables["flows"]

    @property
    def expectancies(self) -> pl.DataFrame:
        return self.tables["expectancies"]

    @property
    def statistics(self) -> dict[str, float | None]:
        return dict(self.tables["statistics"].select("name", "value").iter_rows())

    @property
    def estimates(self) -> dict[str, float | None]:
        return dict(self.coefficients.select("term", "estimate").iter_rows())

    @property
    def std_errors(self) -> dict[str, float | None]:
        return dict(self.coefficients.select("term", "std_error").iter_rows())

    def to_statsmodels(self) -> Any:
        """A statsmodels results object, for `t_test`, `wald_test` and `summary` on this model's own covariance."""
        from sojourn.models.handover import to_statsmodels

        return to_statsmodels(self.tables)

    def predict(self, frame: pl.DataFrame) -> pl.DataFrame:
        stored = self.tables["predictors"]["predictor"]
        return predict(self.summary["spec"], stored[0] if len(stored) else None, frame)


def predict(spec: str, predictor: str | None, frame: pl.DataFrame) -> pl.DataFrame:
    """`frame` with a stored model's predictions, from its `results.models.spec` and `results.predictors.predictor`."""
    model = parse_spec(json.loads(spec))
    if predictor is None:
        raise StudyError(f"this {model.kind} model stored nothing to predict from.")
    predicted = model.predict(json.loads(predictor), frame)
    predicted = predicted.with_columns(pl.col(pl.Float64).fill_nan(None))
    return frame.hstack(predicted.rename(lambda name: f"predicted_{name}" if name in frame else name))


@contextmanager
def named(name: str, spec: Spec | None = None) -> Iterator[None]:
    """Puts a model's name in front of a refusal."""
    place = "[design] attrition:" if spec and name == spec.kind == "attrition" else f"[models.{name}]"
    try:
        yield
    except StudyError as error:
        if error.key is not None:
            raise
        raise StudyError(f"{place} {error}", key=f"models.{name}") from None


def fit_model(name: str, spec: Spec, data: Data, smaller: Mapping[str, tuple[Spec, Mapping[str, Any]]]) -> Fitted:
    """Fit, and test against each `smaller` model, given with its row of `results.models`. A failure is a result too."""
    sample = None
    try:
        with named(name, spec):
            sample = data.sample(spec, tuple(v for other, _ in smaller.values() for v in other.variables()))
            result = spec.fit(sample)
            if data.min_cell:
                result.tables["support"] = thin_parts(spec, sample, result, data.min_cell)
            for against, (other, summary) in smaller.items():
                _compare(spec, sample, result, data, against, other, summary)
    except (FitError, np.linalg.LinAlgError) as error:
        cause = str(error) if isinstance(error, FitError) else "the information matrix is singular."
        left_out = error.left_out if isinstance(error, NoRowsError) else sample.left_out if sample else {}
        return _tabulate(name, spec, sample, left_out, Result(), cause)
    return _tabulate(name, spec, sample, sample.left_out, result, None)


def _compare(
    spec: Spec, sample: Sample, result: Result, data: Data, against: str, other: Spec, summary: Mapping[str, Any]
) -> None:
    from sojourn.models.core.compare import Smaller, compare, has_same_rows

    if not (isinstance(spec, WithFormula) and isinstance(other, WithFormula)):
        raise StudyError(f"compare: {against!r} has no formula, so it is not nested in this model.")
    if summary["status"] != "ok":
        result.warnings.append(f"Not compared with {against}, which failed.")
        return
    rows = sample if has_same_rows(spec, sample, other) else data.sample(spec.on_own_rows(other, data.outline))
    nested = Smaller(against, other, rows, summary["log_likelihood"], summary["n_parameters"])
    result.comparisons += compare(spec, sample, result, nested)


def _tabulate(
    name: str, spec: Spec, sample: Sample | None, left_out: dict[str, int], result: Result, failure: str | None
) -> Fitted:
    notes = [failure] if failure else [*(sample.warnings if sample else []), *result.warnings]
    row: dict[str, Any] = {
        "kind": spec.kind,
        "status": "failed" if failure else "ok",
        "message": "\n".join(dict.fromkeys(notes)) or None,
        "n_dropped": left_out.get("n_dropped", 0),
        "n_parameters": result.n_parameters,
        "log_likelihood": result.log_likelihood,
        "spec": spec.model_dump_json(exclude_unset=True, exclude_none=True, by_alias=True),
    }
    row |= {key: getattr(sample, key) if sample else 0 for key in ("n_persons", "n_rows", "n_events")}
    if sample and not failure:
        row |= {"variance": sample.variance, "df": sample.df} | result.summary
        if result.log_likelihood is not None:
            row["deviance"] = -2 * result.log_likelihood
            if not sample.weighted and result.n_parameters is not None:
                row["aic"] = row["deviance"] + 2 * result.n_parameters
                row["bic"] = row["deviance"] + result.n_parameters * float(np.log(max(row["n_events"], 1)))
    statistics = result.statistics | {key: n for key, n in left_out.items() if key != "n_dropped"}
    values = [None if value is None else float(value) for value in statistics.values()]
    frames = {
        "models": pl.DataFrame([row]),
        "statistics": pl.DataFrame(
            {"name": list(statistics), "value": values}, {"name": pl.String, "value": pl.Float64}
        ),
        "comparisons": pl.DataFrame([test._asdict() for test in result.comparisons]),
        "predictors": pl.DataFrame({"predictor": [json.dumps(result.predictor)] if result.predictor else []}),
        **result.tables,
    }
    if result.curves:
        frames["curves"] = pl.concat(result.curves, how="diagonal_relaxed")
    if result.estimates is not None:
        frames |= {"coefficients": result.estimates.table(), "covariance": result.estimates.covariance_table()}
    if result.coefficients is not None:
        frames["coefficients"] = result.coefficients
    return Fitted(name, spec, {table: conform(name, table, frames.get(table)) for table in RESULTS})


def conform(model: str, table: str, frame: pl.DataFrame | None) -> pl.DataFrame:
    schema = polars_schema(RESULTS[table])
    if frame is None or frame.is_empty():
        return pl.DataFrame(schema=schema)
    absent = {name: pl.lit(None) for name in schema if name not in frame}
    frame = frame.with_columns(**absent | {"model": pl.lit(model)}).select(list(schema)).cast(schema)
    return frame.with_columns(pl.when(pl.col(pl.Float64).is_finite()).then(pl.col(pl.Float64)).name.keep())
