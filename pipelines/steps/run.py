"""A run, from top to bottom. `--direct` calls each step's work itself, and the flow calls it inside a task.

The modules that compute are imported inside the steps, so that a run with nothing to do ends at once.
"""

import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from sojourn.pipelines.steps import analysis
from sojourn.pipelines.steps.guard import compare
from sojourn.pipelines.steps.keys import digest
from sojourn.pipelines.steps.preload import checking_models
from sojourn.pipelines.steps.state import Outcome, Output, Run, RunOptions, Step, new_record
from sojourn.schemas.derived import Check
from sojourn.schemas.errors import SojournError, StudyError, listing
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.tables.derived import DERIVED_TABLES
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.results import RESULTS
from sojourn.warehouse.reading import study_name
from sojourn.warehouse.store.edition import note_refusal

if TYPE_CHECKING:
    import polars as pl

# Above this size, a warehouse that is up to date is not copied just to add a row to meta.runs.
LARGE_WAREHOUSE = 200 * 10**6


def execute(study: Study, warehouse: Path, options: RunOptions) -> Outcome:
    with Run(study, warehouse, options).opened() as run:
        up_to_date = run.reusable.everything and not run.previous.has_moved(run.edition.path)
        if up_to_date and run.edition.path.stat().st_size > LARGE_WAREHOUSE:
            run.edition.leave_unchanged()
            return Outcome(run.edition.path, run.edition.run_id, reused=tuple(run.previous.steps))
        _up_to_fitting(run)
        for model, job in run.outputs["plan"]["jobs"].items():
            name, key, needs = f"fit {model}", job["key"], job["needs"]
            kept = run.reusable.holds(name, key) and all(run.done[f"fit {need}"].reused for need in needs)
            reads = [f"main.{job['table']}", *(f"models.{need}" for need in needs)]
            run.do(Step(name, f"Fitting {model}", partial(_fit, model), key, kept, reads, [f"models.{model}"]))
        if not run.reusable.everything:
            _store_results(run)
        analysis.after_models(run)
        run.do(Step("compare", "Comparing with the last run", compare))
        run.do(Step("publish", "Publishing", _publish))
        return run.outcome()


def _up_to_fitting(run: Run) -> None:
    keys, keep = run.keys, run.reusable
    files, raw = [file.path for file in keys.files], ["raw.source"]
    tables, diagnostics = [f"main.{name}" for name in DERIVED_TABLES], [f"results.{name}" for name in DIAGNOSTICS]
    analysis.plan(run)
    with checking_models(run):
        run.copy()
        run.do(Step("ingest", "Reading the source", _ingest, keys.ingest, keep.raw, files, raw))
    run.do(Step("derive", "Deriving spells", _derive, keys.derive, keep.derived, raw, tables))
    run.do(Step("validate", "Validating", _validate, keys.derive, keep.derived))
    run.do(Step("diagnose", "Diagnosing the panel", _diagnose, keys.derive, keep.results, tables, diagnostics))
    analysis.before_models(run)
    run.do(Step("plan", "Checking the models", _plan, keys.models, keep.everything))


def check(study: Study, options: RunOptions) -> Run:
    """Everything short of fitting, in a temporary folder that is then removed."""
    with (
        tempfile.TemporaryDirectory(prefix="sojourn-") as folder,
        Run(study, Path(folder, "check.duckdb"), options).opened() as run,
    ):
        _up_to_fitting(run)
        return run


def load(study: Study | str | Path, warehouse: str | Path | None) -> tuple[Study, Path]:
    """The study and the path of its warehouse. A study that does not load counts as a refused run of that warehouse."""
    path = None if warehouse is None else Path(warehouse).expanduser()
    if not isinstance(study, Study):
        file = Path(study)
        try:
            study = Study.load(file)
        except StudyError as error:
            with suppress(OSError, SojournError):
                name, text = study_name(file), file.read_bytes()[: 10**6].decode(errors="replace")
                record = new_record(name, file.absolute(), text)
                note_refusal(path or file.with_name(f"{name}.duckdb"), record, str(error))
            raise
    return study, path or study.default_warehouse


def _ingest(run: Run) -> Output:
    from sojourn.transforms.variables.uses import check_expressions
    from sojourn.warehouse.readers.ingest import ingest

    try:
        ingested = run.filed.ingest(run.options.notify) if run.filed else None
        ingested = ingested or ingest(run.con, run.study, run.resources.scratch, partial(check_expressions, run.study))
    except Exception:
        run.keys.require_unchanged(run.study)  # half a file looks like bad data
        raise
    run.keys.require_unchanged(run.study)
    read = []
    for file in run.keys.files:
        parts = [part for part in ingested.files if Path(part.path).is_relative_to(file.path)]
        read.append((parts[0].format, sum(part.n_rows for part in parts)) if parts else (None, None))
    return {**ingested.model_dump(mode="json"), "read": read}


def _derive(run: Run) -> Output:
    from sojourn.pipelines.steps.derive import derive, prepare
    from sojourn.pipelines.steps.fitting import check_names

    ingested = Ingested.model_validate(run.outputs["ingest"])
    prepared = (run.filed and run.filed.prepare()) or prepare(run.con, run.study, ingested, run.resources)
    check_names(run.con, run.study)
    other = run.filed or run.remote
    derived = other.derive(prepared) if other else derive(run.con, prepared, run.resources)
    return derived.model_dump(mode="json")


def _validate(run: Run) -> Output:
    from sojourn.pipelines.steps.derive import validate

    shards = run.filed.inspect(run.derived) if run.filed else None
    return {"checks": [check.model_dump() for check in validate(run.con, run.study, run.derived, shards)]}


def _diagnose(run: Run) -> Output:
    from sojourn.pipelines.steps.derive import diagnose

    diagnosed = diagnose(run.con, run.study, run.derived, run.filed.cells if run.filed and run.remote else None)
    run.frames["diagnose"] = diagnosed.tables
    return {"warnings": list(diagnosed.warnings), "checks": _checked(diagnosed.tables)}


def _plan(run: Run) -> Output:
    """A job for each table under `[models]`, after those that it needs."""
    from sojourn.pipelines.steps.fitting import check_names, plan_models

    study, outline = run.study, run.derived.outline
    if run.done["derive"].reused:
        check_names(run.con, study)
    jobs: dict[str, Output] = {}
    run.jobs = plan_models(run.con, study, outline)
    for job in run.jobs:
        key = digest(run.keys.derive, job.name, job.key, [jobs[need]["key"] for need in job.needs])
        jobs[job.name] = {"key": key, "needs": job.needs, "table": job.table}
    if run.remote:
        due = (job for job in run.jobs if not run.reusable.holds(f"fit {job.name}", jobs[job.name]["key"]))
        run.remote.start((job for job in due if not job.needs), outline)
    return {"jobs": jobs}


def _fit(model: str, run: Run) -> Output:
    """One table under `[models]` may give several models."""
    from sojourn.pipelines.steps.fitting import fit_job

    [job] = (job for job in run.jobs if job.name == model)
    earlier = _rows(run, "models", list(job.needs)) if job.needs else None
    if run.remote:
        frames = run.remote.fit(job, run.derived.outline, earlier)
    else:
        frames = fit_job(run.con, run.study, run.derived.outline, job, run.resources, earlier)
    run.frames[f"fit {model}"] = frames
    rows = frames["models"].rows(named=True)
    fitted = [row for row in rows if row["status"] == "ok"]
    return {
        "models": [row["model"] for row in rows],
        "failed": {row["model"]: row["message"] for row in rows if row["status"] == "failed"},
        "notes": ["{model}: {n_persons} people, {n_rows} rows, {n_events} events".format(**row) for row in fitted],
        "checks": _checked(frames),
        "cautions": [f"{row['model']}: {row['message']}" for row in fitted if row["message"]],
    }


def _checked(results: "dict[str, pl.DataFrame]") -> list[Output]:
    return [Check.of_values(f"results.{name}").model_dump() for name, rows in results.items() if rows.height]


def _store_results(run: Run) -> None:
    """Fill `results`, with the models in the study's order."""
    for table, rows in run.frames.get("diagnose", run.last_frames).items():
        if table in DIAGNOSTICS:
            run.build.add_results(table, rows)
    jobs = [*run.study.design.models, *run.study.models]
    for table in RESULTS if jobs else ():
        run.build.add_results(table, _rows(run, table, jobs))


def _rows(run: Run, table: str, jobs: list[str]) -> "pl.DataFrame":
    """These jobs' rows of a result table, whether they were fitted or kept."""
    import polars as pl

    def of(step: str) -> pl.DataFrame:
        if step in run.frames:
            return run.frames[step][table]
        return run.last_frames[table].filter(pl.col("model").is_in(run.outputs[step]["models"]))

    return pl.concat([of(f"fit {job}") for job in jobs], how="diagonal_relaxed")


def _publish(run: Run) -> Output:
    status, message = ("partial", f"Failed: {listing(run.failed)}") if run.failed else ("ok", None)
    run.edition.publish(status, message, run.meta())
    return {}
