"""A run as a Prefect flow, with a task for each step and each model."""

import re
from collections.abc import Callable
from contextvars import ContextVar
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path
from typing import Any, ClassVar

from prefect import flow, get_run_logger, runtime, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from sojourn.pipelines.resources import DEFAULT_MEMORY
from sojourn.pipelines.steps.run import execute, load
from sojourn.pipelines.steps.state import Outcome, Output, Run, RunOptions, Step
from sojourn.schemas.errors import FitError, PassingError, listing
from sojourn.schemas.study import Study
from sojourn.warehouse import Warehouse

# Seconds before each new try after a passing fault: someone is waiting at a terminal, or nobody is.
ATTENDED_DELAYS = [1.0, 3.0]
SCHEDULED_DELAYS = [10.0, 60.0, 300.0]


@dataclass
class Call:
    """What a caller in this process gives the flow besides its parameters."""

    study: Study
    options: RunOptions


class ModelsFailedError(FitError):
    """Marks the flow run as failed, after publishing."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(f"Published, but these models failed: {listing(outcome.failed)}")
        self.outcome = outcome


class Live:
    """What stays in this process. Dask sends workers a flow with the globals it uses, but a class by name alone."""

    call: ClassVar[ContextVar[Call | None]] = ContextVar("call", default=None)
    step: ClassVar[ContextVar[tuple[Run, Step, Callable[[], Output]]]] = ContextVar("step")


# Sojourn's own keys decide what is repeated, and results live in the warehouse.
_task = task(cache_policy=NO_CACHE, persist_result=False)


def _work() -> None:
    run, step, work = Live.step.get()
    output = work()
    get_run_logger().info("Kept from the last run" if step.kept else "Done")
    if failed := output.get("failed"):
        raise FitError("; ".join(f"{name}: {why}" for name, why in failed.items()))
    if step.name == "publish":  # still under the lock, so that the summary is of this run
        _attach_summary(run.outcome(), run.study.name)


def _in_a_task(run: Run, step: Step, work: Callable[[], Output]) -> None:
    name = step.name.replace("{", "(").replace("}", ")")  # braces would be read as a template
    token = Live.step.set((run, step, work))
    try:
        state = _task(_work).with_options(name=name, task_run_name=name)(return_state=True)
    finally:
        Live.step.reset(token)
    if step.name not in run.outputs:
        state.result()


def _is_passing(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.result(raise_on_failure=False), PassingError)


@_task
def attempt(study: str, warehouse: str | None, force: bool, memory: int, executor: str | None) -> Outcome:
    """The steps share one private copy of the warehouse, so a retry repeats them together."""
    call = Live.call.get()
    options = call.options if call else RunOptions(force, memory, executor, notify=_announce)
    options = replace(options, perform=_in_a_task, flow_run=runtime.flow_run.id)
    return execute(*load(call.study if call else study, warehouse), options)


@flow(name="sojourn", persist_result=False)
def run_study(
    study: str,
    warehouse: str | None = None,
    force: bool = False,
    memory: int = DEFAULT_MEMORY,
    executor: str | None = None,
) -> Outcome:
    """Read a study's source, derive and validate spells, fit its models, and publish its warehouse."""
    attended = Live.call.get() is not None
    delays = ATTENDED_DELAYS if attended else SCHEDULED_DELAYS
    retried = attempt.with_options(retries=len(delays), retry_delay_seconds=delays, retry_condition_fn=_is_passing)
    try:
        outcome = retried(study, warehouse, force, memory, executor)
        if outcome.failed:
            raise ModelsFailedError(outcome)
    except Exception as error:
        if not attended:
            _announce(f"{study}: {error}")
        raise
    if not attended:
        _announce(f"{study}: run {outcome.run_id} {'published' if outcome.computed else 'found nothing changed'}")
    return outcome


def call_flow(study: Study, warehouse: Path, options: RunOptions) -> Outcome:
    token = Live.call.set(Call(study, options))
    try:
        named = run_study.with_options(flow_run_name=slug(study.name))
        return named(str(study.file), str(warehouse), options.force, options.memory, options.executor)
    except ModelsFailedError as failure:
        return failure.outcome
    finally:
        Live.call.reset(token)


def _announce(message: str) -> None:
    print(f"{datetime.now():%Y-%m-%d %H:%M:%S} {message}", flush=True)


def _attach_summary(outcome: Outcome, name: str) -> None:
    from sojourn.pipelines.present.terminal import summary_markdown

    try:
        with Warehouse(outcome) as warehouse:
            markdown = summary_markdown(warehouse)
        create_markdown_artifact(markdown, key=slug(name), description=f"Run {outcome.run_id} of {name}")
    except Exception as error:  # the run is published, and must not be tried again for this
        get_run_logger().warning("The summary could not be attached: %s", error)


def slug(name: str) -> str:
    """A name that Prefect accepts as a key."""
    return re.sub(r"[^a-z0-9]+", "-", name.lower()).strip("-") or "study"
