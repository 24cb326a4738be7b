"""The steps of a run. Each does its work on the private copy, or keeps what the last run made."""

import json
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sojourn.pipelines.faults import STOPPED
from sojourn.pipelines.resources import Resources
from sojourn.pipelines.steps.keys import Keys, digest
from sojourn.schemas.derived import Derived
from sojourn.schemas.errors import DataError
from sojourn.schemas.ingested import Ingested
from sojourn.schemas.study import Study
from sojourn.schemas.tables.diagnostics import DIAGNOSTICS
from sojourn.schemas.tables.results import RESULTS
from sojourn.warehouse.store.build import Build
from sojourn.warehouse.store.previous import Previous, Step

if TYPE_CHECKING:
    import polars as pl

    from sojourn.pipelines.cluster.work import OnCluster
    from sojourn.pipelines.steps.fitting import Job

RESULT_TABLES = (*RESULTS.values(), *DIAGNOSTICS.values())


@dataclass(frozen=True)
class Reusable:
    """Which of the last run's work still holds."""

    raw: bool = False
    derived: bool = False
    results: bool = False
    # Every model too, so that nothing need be imported to find out.
    everything: bool = False

    @classmethod
    def of(cls, previous: Previous, keys: Keys) -> "Reusable":
        def holds(step: str, key: str) -> bool:
            return step in previous.steps and previous.steps[step].key == key

        raw = holds("ingest", keys.ingest) and previous.intact("raw")
        derived = raw and holds("derive", keys.derive) and previous.intact("main")
        results = derived and previous.intact("results")
        failed = any(json.loads(step.output)["failed"] for name, step in previous.steps.items() if _is_fit(name))
        return cls(raw, derived, results, results and holds("plan", keys.models) and not failed)


class Steps:
    """Call them in the order written. A second call of one does nothing.

    The modules that compute are imported inside the steps, so that a run with nothing to do ends at once.
    """

    def __init__(
        self,
        study: Study,
        keys: Keys,
        previous: Previous,
        reusable: Reusable,
        build: Build,
        resources: Resources,
        after_ingest: Callable[[], None],
        closing: ExitStack,
    ) -> None:
        self._study, self._keys, self._previous, self._reusable = study, keys, previous, reusable
        self._build, self._con, self._resources = build, build.con, resources
        self._after_ingest, self._closing = after_ingest, closing
        self._jobs: dict[str, Job] = {}
        self.done: dict[str, Step] = {}
        # Rows for `results`: those that each step computed, and those of the last run.
        self._frames: dict[str, dict[str, pl.DataFrame]] = {}
        self._kept = build.read_results() if reusable.results and not reusable.everything else {}
        if not reusable.everything:
            build.drop(["results", *["main"] * (not reusable.derived), *["raw"] * (not reusable.raw)])
            build.create_results()

    def ingest(self) -> None:
        self._step("ingest", self._keys.ingest, self._reusable.raw, self._ingest, "Reading the source")
        self._after_ingest()

    def derive(self) -> None:
        self._step("derive", self._keys.derive, self._reusable.derived, self._derive, "Deriving spells")

    def validate(self) -> None:
        self._step("validate", self._keys.derive, self._reusable.derived, self._validate, "Validating")

    def diagnose(self) -> None:
        self._step("diagnose", self._keys.derive, self._reusable.results, self._diagnose, "Diagnosing the panel")

    def plan(self) -> list[str]:
        """The study's models, each after those that it needs."""
        self._step("plan", self._keys.models, self._reusable.everything, self._plan, "Checking the models")
        return list(self._output("plan"))

    def fit(self, model: str) -> dict[str, str]:
        """Returns the models that failed, each with its reason. One table under `[models]` may give several."""
        planned, name = self._output("plan")[model], f"fit {model}"
        reuse = self._holds(model, planned["key"]) and all(self.done[f"fit {need}"].reused for need in planned["needs"])
        self._step(name, planned["key"], reuse, lambda: self._fit(self._jobs[model]), f"Fitting {model}")
        return dict(self._output(name)["failed"])

    def store_results(self) -> None:
        """Fill `results`, with the models in the study's order."""
        if self._reusable.everything:
            return
        import polars as pl

        for table in DIAGNOSTICS:
            self._build.add_results(table, self._frames.get("diagnose", self._kept).get(table, pl.DataFrame()))
        jobs = sorted(self._output("plan"), key=list(self._study.models).index)
        for table in RESULTS if jobs else ():
            self._build.add_results(table, pl.concat([self._rows(job, table) for job in jobs], how="diagonal_relaxed"))

    @property
    def failed(self) -> dict[str, str]:
        """Each failed model with its reason."""
        return {
            model: why for name in self.done if _is_fit(name) for model, why in self._output(name)["failed"].items()
        }

    @property
    def warnings(self) -> list[tuple[str, str]]:
        return [(step, text) for step in ("ingest", "derive", "diagnose") for text in self._output(step)["warnings"]]

    @property
    def counts(self) -> list[tuple[str, str, str, int]]:
        counts = (count for step in ("ingest", "derive") for count in self._output(step)["counts"])
        return list(dict.fromkeys((count["step"], count["unit"], count["outcome"], count["n"]) for count in counts))

    def meta(self) -> dict[str, list[tuple[object, ...]]]:
        """This run's rows for the tables in `meta`, without `run_id`."""
        return {
            "sources": [self._source(index) for index in range(len(self._keys.files))],
            "checks": [tuple(check) for check in self._output("validate")],
            "accounting": [*self.counts],
            "warnings": [*self.warnings],
            "steps": [(name, *step) for name, step in self.done.items()],
        }

    def _source(self, index: int) -> tuple[object, ...]:
        file = self._keys.files[index]
        return file.label, *self._output("ingest")["read"][index], file.n_bytes, file.sha256

    def _step(self, name: str, key: str, reuse: bool, work: Callable[[], object], label: str) -> None:
        if STOPPED.is_set():
            raise KeyboardInterrupt
        if name in self.done:
            return
        if reuse:
            self.done[name] = Step(key, True, 0.0, self._previous.steps[name].output)
            return
        self._resources.progress(label, 0, 0)
        start = time.perf_counter()
        output = json.dumps(work())
        self.done[name] = Step(key, False, time.perf_counter() - start, output)

    def _output(self, name: str) -> Any:
        return json.loads(self.done[name].output)

    def _rows(self, job: str, table: str) -> "pl.DataFrame":
        if not self.done[f"fit {job}"].reused:
            return self._frames[f"fit {job}"][table]
        kept = self._kept[table]
        return kept.filter(kept["model"].is_in(self._output(f"fit {job}")["models"]))

    @cached_property
    def _derived(self) -> Derived:
        return Derived.model_validate(self._output("derive"))

    @cached_property
    def _remote(self) -> "OnCluster | None":
        if self._resources.executor is None:
            return None
        from sojourn.pipelines.cluster.work import OnCluster

        return OnCluster(self._con, self._study, self._resources, self._closing)

    def _holds(self, model: str, key: object) -> bool:
        last = self._previous.steps.get(f"fit {model}")
        # A failed model is tried again: the machine may have been at fault.
        return self._reusable.results and last is not None and last.key == key and not json.loads(last.output)["failed"]

    def _ingest(self) -> object:
        from sojourn.warehouse.readers.ingest import ingest

        try:
            ingested = ingest(self._con, self._study, self._resources.scratch)
        except Exception:
            self._keys.require_unchanged(self._study)  # half a file looks like bad data
            raise
        self._keys.require_unchanged(self._study)
        read = []
        for file in self._keys.files:
            parts = [part for part in ingested.files if Path(part.path).is_relative_to(file.path)]
            read.append((parts[0].format, sum(part.n_rows for part in parts)) if parts else (None, None))
        return {**ingested.model_dump(mode="json"), "read": read}

    def _derive(self) -> object:
        from sojourn.pipelines.steps.derive import derive, prepare
        from sojourn.pipelines.steps.fitting import check_names

        prepared = prepare(self._con, self._study, Ingested.model_validate(self._output("ingest")), self._resources)
        check_names(self._con, self._study)
        derived = self._remote.derive(prepared) if self._remote else derive(self._con, prepared, self._resources)
        return derived.model_dump(mode="json")

    def _validate(self) -> object:
        from sojourn.pipelines.steps.derive import validate

        found = [*self._derived.checks, *validate(self._con, self._study, self._derived)]
        checks = {(check.table, check.name): check for check in found}.values()
        if broken := [check for check in checks if not check.passed]:
            lines = (f"{check.table}: {check.description} ({check.n_failed:,} rows break this)" for check in broken[:5])
            raise DataError("\n".join(["The derived tables failed validation, so nothing was published.", *lines]))
        return [(check.table, check.name, check.description, check.passed, check.n_failed) for check in checks]

    def _diagnose(self) -> object:
        from sojourn.pipelines.steps.derive import diagnose

        diagnosed = diagnose(self._con, self._study, self._derived)
        self._frames["diagnose"] = diagnosed.tables
        return {"warnings": list(diagnosed.warnings)}

    def _plan(self) -> object:
        from sojourn.pipelines.steps.fitting import check_names, plan_models

        if self.done["derive"].reused:
            check_names(self._con, self._study)
        self._jobs = {job.name: job for job in plan_models(self._con, self._study, self._derived.outline)}
        planned: dict[str, dict[str, object]] = {}
        for job in self._jobs.values():
            key = digest(self._keys.derive, job.name, job.key, [planned[need]["key"] for need in job.needs])
            planned[job.name] = {"key": key, "needs": list(job.needs)}
        if self._remote:
            due = (job for job in self._jobs.values() if not self._holds(job.name, planned[job.name]["key"]))
            self._remote.start((job for job in due if not job.needs), self._derived.outline)
        return planned

    def _fit(self, job: "Job") -> object:
        import polars as pl

        from sojourn.pipelines.steps.fitting import fit_job

        needed = [self._rows(need, "models") for need in job.needs]
        earlier = pl.concat(needed, how="diagonal_relaxed") if needed else None
        if self._remote:
            frames = self._remote.fit(job, self._derived.outline, earlier)
        else:
            frames = fit_job(self._con, self._study, self._derived.outline, job, self._resources, earlier)
        self._frames[f"fit {job.name}"] = frames
        rows = frames["models"].select("model", "status", "message").rows()
        return {
            "models": [model for model, _, _ in rows],
            "failed": {model: message for model, status, message in rows if status == "failed"},
        }


def _is_fit(step: str) -> bool:
    return step.startswith("fit ")
