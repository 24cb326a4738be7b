"""Calling the flow from the command line or from Python."""

from contextlib import ExitStack, suppress
from pathlib import Path

from sojourn.pipelines.flows.session import prefect_session
from sojourn.pipelines.steps.runner import Options, Outcome, Run
from sojourn.schemas.errors import PassingError
from sojourn.schemas.study import Study


def run_with_prefect(study: Study, warehouse: Path, options: Options) -> Outcome:
    with prefect_session() as session, ExitStack() as closing:
        begun = None
        if session.server is not None and options.executor is None:
            # The server takes seconds to start, so the data is read meanwhile, and bad input is refused without it.
            # The flow's tasks find those steps done. After a passing fault, they begin again.
            with suppress(PassingError), ExitStack() as opening:
                run = opening.enter_context(Run(study, warehouse, options).opened())
                if steps := run.steps:
                    steps.ingest()
                    for step in (steps.derive, steps.validate, steps.diagnose, steps.plan):
                        if session.server.is_starting:
                            step()
                begun = run
                closing.push(opening.pop_all())
        options.progress("Starting Prefect", 0, 0)
        from sojourn.pipelines.flows import flow

        session.connect()
        token = flow.Live.call.set(flow.Call(study, options, begun, closing))
        try:
            named = flow.run_study.with_options(flow_run_name=flow.slug(study.name))
            return named(str(study.file), str(warehouse), options.force, options.memory, options.executor)
        except flow.ModelsFailedError as failure:
            return failure.outcome
        finally:
            flow.Live.call.reset(token)
