"""A run as a Prefect flow, with a task for each step and each model."""

import re
from contextlib import ExitStack
from contextvars import ContextVar
from dataclasses import dataclass, field
from datetime import datetime
from typing import Any, ClassVar

from prefect import flow, get_run_logger, runtime, task
from prefect.artifacts import create_markdown_artifact
from prefect.cache_policies import NO_CACHE
from prefect.client.schemas.objects import State

from sojourn.pipelines.resources import DEFAULT_MEMORY
from sojourn.pipelines.steps.runner import Options, Outcome, Run, load
from sojourn.pipelines.steps.steps import Steps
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
    options: Options
    # A run that was opened while the server started, and what closes it.
    begun: Run | None = None
    closing: ExitStack = field(default_factory=ExitStack)


class ModelsFailedError(FitError):
    """Marks the flow run as failed, after publishing."""

    def __init__(self, outcome: Outcome) -> None:
        super().__init__(f"Published, but these models failed: {listing(outcome.failed)}")
        self.outcome = outcome


class Live:
    """What stays in this process. Dask sends workers a flow with the globals it uses, but a class by name alone."""

    call: ClassVar[ContextVar[Call | None]] = ContextVar("call", default=None)
    # Tasks are given the warehouse's path, since Prefect inspects and may store their arguments.
    runs: ClassVar[dict[str, Run]] = {}


# Sojourn's own keys decide what is repeated, and results live in the warehouse.
_task = task(cache_policy=NO_CACHE, persist_result=False)


def _steps(warehouse: str) -> Steps:
    steps = Live.runs[warehouse].steps
    assert steps is not None
    return steps


def _log(warehouse: str, step: str) -> None:
    done = _steps(warehouse).done[step]
    get_run_logger().info("Kept from the last run" if done.reused else f"Done in {done.seconds:.2f} s")


@_task
def ingest(warehouse: str) -> None:
    _steps(warehouse).ingest()
    _log(warehouse, "ingest")


@_task
def derive(warehouse: str) -> None:
    _steps(warehouse).derive()
    _log(warehouse, "derive")


@_task
def validate(warehouse: str) -> None:
    _steps(warehouse).validate()
    _log(warehouse, "validate")


@_task
def diagnose(warehouse: str) -> None:
    _steps(warehouse).diagnose()
    _log(warehouse, "diagnose")


@_task
def plan(warehouse: str) -> list[str]:
    return _steps(warehouse).plan()


@_task
def fit(warehouse: str, model: str) -> None:
    failed = _steps(warehouse).fit(model)
    _log(warehouse, f"fit {model}")
    if failed:
        raise FitError("; ".join(f"{name}: {why}" for name, why in failed.items()))


@_task
def publish(warehouse: str) -> Outcome:
    return Live.runs[warehouse].publish()


def _is_passing(task: Any, task_run: Any, state: State[Any]) -> bool:
    return isinstance(state.result(raise_on_failure=False), PassingError)


@_task
def attempt(study: str, warehouse: str | None, force: bool, memory: int, executor: str | None) -> Outcome:
    """The steps share one private copy of the warehouse, so a retry repeats them together."""
    call = Live.call.get()
    options = call.options if call else Options(force, memory, executor, notify=_announce)
    with call.closing if call else ExitStack() as stack:
        if call and call.begun:
            run, call.begun = call.begun, None
        else:
            run = stack.enter_context(Run(*load(call.study if call else study, warehouse), options).opened())
        run.flow_run, path = runtime.flow_run.id, str(run.warehouse)
        Live.runs[path] = run
        stack.callback(Live.runs.pop, path)
        if run.steps is not None:
            for step in (ingest, derive, validate, diagnose):
                step(path)
            for model in plan(path):
                # Braces would be read as a template.
                name = f"fit {model}".replace("{", "(").replace("}", ")")
                state = fit.with_options(task_run_name=name)(path, model, return_state=True)
                if not state.is_completed() and not isinstance(state.result(raise_on_failure=False), FitError):
                    state.result()
        outcome = publish(path)
        # Still under the lock, so that the summary is of this run.
        _attach_summary(outcome, run.study.name)
        return outcome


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
