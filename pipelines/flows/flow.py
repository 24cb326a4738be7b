"""A run as a Prefect flow. Each step is a task that logs what it found, and materializes its tables or its model."""

import re
import time
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

import httpx
from prefect import flow, get_run_logger, runtime, task
from prefect.artifacts import create_markdown_artifact
from prefect.assets import materialize
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State
from prefect.context import AssetContext
from prefect.states import Completed, Failed

from sojourn.pipelines.flows.lineage import asset, graph, inputs
from sojourn.pipelines.resources import DEFAULT_MEMORY, executor_named, memory_bytes
from sojourn.pipelines.steps.run import execute, load
from sojourn.pipelines.steps.state import Outcome, Output, Run, RunOptions, Step
from sojourn.schemas.errors import FitError, PassingError
from sojourn.schemas.study import Study
from sojourn.warehouse import Warehouse

# Seconds before each new try after a passing fault: someone is waiting at a terminal, or nobody is.
ATTENDED_DELAYS = [1.0, 3.0]
SCHEDULED_DELAYS = [10.0, 60.0, 300.0]
# Whatever Prefect's defaults are: Sojourn's own keys decide what is repeated, and results live in the warehouse.
_PLAIN: dict[str, Any] = {"cache_policy": NO_CACHE, "persist_result": False, "retries": 0}


@dataclass
class Call:
    """What a caller in this process gives the flow besides its parameters, and gets from it whatever its state."""

    study: Study
    options: RunOptions
    outcome: Outcome | None = None


class Live:
    """What stays in this process. Dask sends workers a flow with the globals it uses, but a class by name alone."""

    call: ClassVar[ContextVar[Call | None]] = ContextVar("call", default=None)
    # Not a task's argument, since Prefect inspects and may store those.
    work: ClassVar[ContextVar[Callable[[], State[Any] | None]]] = ContextVar("work")


@flow(name="sojourn", persist_result=False, retries=0)
def run_study(
    study: str | Path,
    warehouse: str | Path | None = None,
    force: bool = False,
    memory: int | str = DEFAULT_MEMORY,
    executor: str | None = None,
    accept: bool = False,
) -> Outcome:
    """Read a study's source, derive and validate spells, fit its models, and publish its warehouse."""
    call = Live.call.get()
    given = call.options if call else RunOptions(force, memory_bytes(memory), executor_named(executor), accept=accept)

    def notify(message: str) -> None:
        get_run_logger().warning("%s", message)
        if call:
            given.notify(message)
        else:
            announce(f"{study}: {message}")

    # The steps share one private copy of the warehouse, so Prefect cannot try one again alone.
    for delay in [*(ATTENDED_DELAYS if call else SCHEDULED_DELAYS), None]:
        options = replace(given, notify=notify, perform=Tasks().perform, flow_run=runtime.flow_run.id)
        try:
            outcome = execute(*load(call.study if call else study, warehouse), options)
            break
        except PassingError as error:
            if delay is None:
                raise
            get_run_logger().warning("%s Trying again in %g s.", error, delay)
            time.sleep(delay)
    if call:
        call.outcome = outcome
    if outcome.failed:
        raise FitError(f"Published, but these models failed. {_reasons(outcome.failed)}")
    if not call:
        announce(f"{study}: run {outcome.run_id} {'published' if outcome.computed else 'found nothing changed'}")
    return outcome


@dataclass
class Tasks:
    """The steps of one attempt, each with the state of its task."""

    done: list[tuple[Step, State[Any]]] = field(default_factory=list)
    made: set[str] = field(default_factory=set)

    def perform(self, run: Run, step: Step, work: Callable[[], Output]) -> None:
        name = step.name.replace("{", "(").replace("}", ")")  # braces would be read as a template
        step = replace(step, reads=[read for read in step.reads if isinstance(read, Path) or read in self.made])
        reads, makes = ([asset(run.edition.path, each) for each in names] for names in (inputs(step), step.makes))
        options = {"name": name, "task_run_name": name, "description": step.label, "asset_deps": reads, **_PLAIN}
        as_task = materialize(*makes, by="sojourn", **options) if makes else task(**options)
        before = [state for _, state in self.done if state.is_completed()][-1:]
        token = Live.work.set(lambda: self._work(run, step, work))
        try:
            state = as_task(_work)(return_state=True, wait_for=before)
        finally:
            Live.work.reset(token)
        if not (state.is_completed() or run.outputs.get(step.name, {}).get("failed")):
            state.result()
        self.done.append((replace(step, makes=[each for each in step.makes if each in self.made]), state))

    def _work(self, run: Run, step: Step, work: Callable[[], Output]) -> State[Any] | None:
        assets = AssetContext.get()
        assert assets is not None
        assets.upstream_assets.clear()  # a step waits for the one before it, but may not read what that made
        get_run_logger().info("%s", f"{step.name}: kept from the last run" if step.kept else step.label)
        output = work()
        _log(output)
        for name in step.makes:
            made = asset(run.edition.path, name)
            # Models and results are stored after the last fit, so they have no rows to count yet.
            facts = {} if name.partition(".")[0] in ("models", "results") else {"rows": run.rows_of(name)}
            if None not in facts.values():
                self.made.add(name)
                made.add_metadata({"run_id": run.edition.run_id, "key": step.key, **facts})
            else:  # this study has no such table
                assets.downstream_assets.discard(made)
        if failed := output.get("failed"):
            return Failed(message=_reasons(failed), data=FitError(_reasons(failed)))  # raised, it would roll back
        if step.name == "publish":  # still under the lock, so that the summary is of this run
            _attach(run, [step for step, _ in self.done])
        return Completed(name="Cached", message="Kept from the last run") if step.kept else None


def _work() -> State[Any] | None:
    return Live.work.get()()


def _log(output: Output) -> None:
    log = get_run_logger()
    if counts := [count for count in output.get("counts", ()) if count["n"]]:
        log.info("%s", "\n".join("{step}: {n:,} {unit} {outcome}".format(**count) for count in counts))
    if checks := output.get("checks"):
        log.info("%d of %d checks passed", sum(check["passed"] for check in checks), len(checks))
    for line in output.get("notes", ()):
        log.info("%s", line)
    for warning in (*output.get("warnings", ()), *output.get("cautions", ())):
        log.warning("%s", warning)


def _attach(run: Run, steps: list[Step]) -> None:
    from sojourn.pipelines.present.terminal import summary_markdown

    try:
        with Warehouse(run.edition.path) as warehouse:
            markdown = f"{summary_markdown(warehouse)}\n\n## Lineage\n\n{graph(steps)}"
        name = run.study.name
        create_markdown_artifact(markdown, key=slug(name), description=f"Run {run.edition.run_id} of {name}")
    except Exception as error:  # the run is published, and must not be tried again for this
        get_run_logger().warning("The summary could not be attached: %s", error)


def call_flow(study: Study, warehouse: Path, options: RunOptions) -> Outcome:
    call = Call(study, options)
    token = Live.call.set(call)
    try:
        named = run_study.with_options(flow_run_name=slug(study.name))
        return named(str(study.file), str(warehouse), options.force, options.memory, options.executor, options.accept)
    except FitError:
        if call.outcome is None:
            raise
        return call.outcome
    except httpx.HTTPError as error:
        if call.outcome is None:
            raise PassingError(f"Prefect's server stopped answering, and nothing was published: {error}") from error
        options.notify("The run is published, but Prefect's server stopped answering before it heard so.")
        return call.outcome
    finally:
        Live.call.reset(token)


def _reasons(failed: dict[str, str]) -> str:
    return "; ".join(f"{name}: {why}" for name, why in failed.items())


def announce(message: str) -> None:
    print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {message}", flush=True)


def slug(name: str) -> str:
    """A name that Prefect accepts as a key."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "study"
