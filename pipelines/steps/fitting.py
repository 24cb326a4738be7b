"""The step that fits a study's models to the derived tables."""

import json
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import duckdb
import polars as pl

from sojourn.models.checked import checked
from sojourn.models.core.selecting import Query
from sojourn.models.core.shards import Shards, Workbench
from sojourn.models.core.survey import Survey
from sojourn.models.core.table import Readable
from sojourn.models.fitted import Data, named
from sojourn.models.plan import fit_planned, parse_models, plan, planned_outline, with_attrition
from sojourn.pipelines.resources import Resources
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import identifier
from sojourn.schemas.study import Study
from sojourn.schemas.tables.results import RESULTS
from sojourn.warehouse.store.scan import Scan


@dataclass(frozen=True)
class Job:
    """One table under `[models]`. `key` holds everything in the study that decides its results."""

    name: str
    key: str
    needs: tuple[str, ...]
    table: str


def check_models(study: Study) -> None:
    parse_models(study.models, study.design)


def check_names(con: duckdb.DuckDBPyConnection, study: Study) -> None:
    """Refuse unknown names in formulas and `where`. The derived tables may still be empty."""
    outline = Outline(
        layout=study.layout,
        fixed=list(study.covariates.fixed),
        varying={name: varying.lag for name, varying in study.covariates.varying.items()},
    )
    for name, spec in parse_models(study.models, study.design).items():
        with named(name, spec):
            query = Query.of(spec, lambda table: Scan(con, table).columns, outline)
            Scan(con, query.table).check({}, spec.where)
            Scan(con, query.table).check(query.select, None)


def plan_models(con: duckdb.DuckDBPyConnection, study: Study, outline: Outline) -> list[Job]:
    _survey(con, study, outline)
    specs = parse_models(study.models, study.design)
    for name, spec in specs.items():
        if spec.where:
            with named(name):
                Scan(con, Query.of(spec, lambda table: Scan(con, table).columns, outline).table).require_rows(
                    spec.where
                )
    outline = planned_outline(outline, study.design)
    planned = plan(specs, outline)
    origins = {model.name: origin for origin, models in planned.items() for model in models}
    jobs: dict[str, Job] = {}
    for origin, models in planned.items():
        needs = tuple(sorted({origins[other] for model in models for other in model.smaller} - {origin}))
        keys = [origin, study.models.get(origin), study.design.model_dump(), study.report.min_cell]
        keys += [jobs[other].key for other in needs]
        jobs[origin] = Job(origin, json.dumps(keys, default=str), needs, specs[origin].table(outline))
    return list(jobs.values())


def fit_job(
    con: duckdb.DuckDBPyConnection,
    study: Study,
    outline: Outline,
    job: Job,
    resources: Resources,
    earlier: pl.DataFrame | None,
    table: Callable[[str], Readable] | None = None,
) -> dict[str, pl.DataFrame]:
    """Rows for each result table. `earlier` holds the `results.models` rows of the jobs that this one needs.

    `table` opens a derived table by name, if it is not to be read from `con`.
    """
    workspace = Workbench(
        resources.threads,
        resources.model_memory,
        resources.scratch,
        lambda done, total: resources.progress(f"model {job.name}", done, total),
    )
    outline = planned_outline(outline, study.design)
    data = Data(
        table or (lambda name: _Stored(Scan(con, name), resources, workspace)),
        outline,
        _survey(con, study, outline),
        min_cell=study.report.min_cell,
    )
    summaries = {row["model"]: row for row in earlier.iter_rows(named=True)} if earlier is not None else {}
    models = plan(parse_models(study.models, study.design), outline)[job.name]
    fitted = [checked(model) for model in fit_planned(models, with_attrition(data, study.design), summaries)]
    return {name: pl.concat(model.tables[name] for model in fitted) for name in RESULTS}


@dataclass(frozen=True)
class _Stored:
    scan: Scan
    resources: Resources
    workspace: Workbench

    @property
    def columns(self) -> list[str]:
        return self.scan.columns

    @property
    def fractional(self) -> list[str]:
        return self.scan.fractional

    def shards(self, select: Mapping[str, str], where: str | None) -> Shards[pl.DataFrame]:
        return Shards(self.scan.batches(select, where, self.resources.batch_rows), self.workspace)


def _survey(con: duckdb.DuckDBPyConnection, study: Study, outline: Outline) -> Survey:
    def persons(names: list[str]) -> pl.DataFrame:
        columns = ", ".join(map(identifier, names))
        source = "persons"
        if names[0].startswith("replicate_"):
            by_wave = "wave" in Scan(con, "replicate_weights").columns
            keys, full = ("person_no, wave", "person_wave") if by_wave else ("person_no", "persons")
            columns += ", weight" + ", wave" * by_wave
            source = f"replicate_weights JOIN (SELECT {keys}, weight FROM {full}) USING ({keys})"
        frame: pl.DataFrame = con.sql(f"SELECT person_no, {columns} FROM {source}").pl()
        return frame

    return Survey.of(study.design, persons, outline.n_replicates)
