"""While `serve` runs, no failure is silent: not a run's, which may be too dead to say so, nor the server's."""

import asyncio
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from uuid import UUID

import httpx
from prefect.client.orchestration import PrefectClient, get_client
from prefect.client.schemas.filters import FlowRunFilter
from prefect.client.schemas.objects import FlowRun, StateType
from prefect.client.schemas.sorting import FlowRunSort
from prefect.runner import Runner
from prefect.settings import temporary_settings

from sojourn.pipelines.flows.alerts import alert, load_block
from sojourn.pipelines.flows.flow import announce
from sojourn.pipelines.flows.session import Session
from sojourn.schemas.errors import PassingError, SojournError
from sojourn.schemas.study import Study

_LOOK_SECONDS = 1
# How long a server that the user runs may be away, as for a restart.
_PATIENCE_SECONDS = 60
_ENDINGS = {
    StateType.FAILED: "",
    StateType.CRASHED: "the run was killed, as for lack of memory, or could not start. ",
    StateType.CANCELLED: "the run was cancelled. ",
}


@dataclass
class Watch:
    session: Session
    # The study of each deployment.
    served: dict[UUID, Study]
    tell: Callable[[str], None]
    _told: set[UUID] = field(default_factory=set)
    _silent_since: float | None = None

    async def over(self, runner: Runner) -> None:
        """Until the runner is stopped. If the server is lost, every study's owner is told, and this raises."""
        async with get_client() as client:
            self._told = {run.id for run in await self._ended_badly(client)}
            await self._check_blocks()
            serving = asyncio.create_task(runner.start())
            self.tell("Press Ctrl-C to stop.")
            try:
                while not (await asyncio.wait([serving], timeout=_LOOK_SECONDS))[0]:
                    if not runner.stopping:
                        await self._look(client)
                if error := serving.exception():
                    raise SojournError(f"Prefect's runner failed: {error}") from error
            except SojournError as error:
                serving.cancel()
                for study in self.served.values():
                    await self._alert(study, f"{study.file}: it is no longer served. {error}")
                raise

    async def _look(self, client: PrefectClient) -> None:
        if (server := self.session.server) is not None and not server.is_alive:
            raise PassingError(f"Prefect's server has stopped: {server.last_words()} Start `sojourn serve` again.")
        try:
            runs = await self._ended_badly(client)
        except httpx.HTTPError:
            silence = f"The Prefect server at {self.session.api} does not answer."
            if self._silent_since is None:
                self._silent_since = time.monotonic()
                announce(f"{silence} Waiting up to {_PATIENCE_SECONDS} seconds.")
            elif time.monotonic() > self._silent_since + _PATIENCE_SECONDS:
                raise PassingError(f"{silence} When it does, start `sojourn serve` again.") from None
            return
        if self._silent_since is not None:
            self._silent_since = None
            announce("The Prefect server answers again.")
        for run in reversed(runs):
            if run.id not in self._told and run.state is not None and run.deployment_id is not None:
                self._told.add(run.id)
                study = self.served[run.deployment_id]
                why = re.sub(r"^Flow run encountered an exception: ", "", run.state.message or "")
                announce(text := f"{study.file}: {_ENDINGS[run.state.type]}{why}".strip())
                if run.state.type is not StateType.CANCELLED:
                    await self._alert(study, text)

    async def _ended_badly(self, client: PrefectClient) -> list[FlowRun]:
        wanted = {"deployment_id": {"any_": list(self.served)}, "state": {"type": {"any_": list(_ENDINGS)}}}
        with temporary_settings({"client.max_retries": 0}):
            return await client.read_flow_runs(
                flow_run_filter=FlowRunFilter.model_validate(wanted), sort=FlowRunSort.START_TIME_DESC, limit=20
            )

    async def _alert(self, study: Study, text: str) -> None:
        for fault in await alert(study, text):
            announce(f"{study.file}: nobody may have been told of this. {fault}")

    async def _check_blocks(self) -> None:
        """Not a refusal, since the block may be made in the pages of this very server."""
        for study in self.served.values():
            if study.schedule is not None and (name := study.schedule.on_failure_block):
                try:
                    await load_block(name)
                except SojournError as error:
                    self.tell(f"Warning: {study.file}: [schedule] on_failure_block: {error}")
