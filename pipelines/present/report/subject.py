"""What the figures of one warehouse share."""

from functools import cached_property
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray

from sojourn.pipelines.present.names import Names
from sojourn.pipelines.present.report.style import COLOURS, label, whole_ticks
from sojourn.pipelines.present.results import load_models
from sojourn.pipelines.present.sample import PublishedRun
from sojourn.schemas.sql import literal
from sojourn.schemas.study.series import resolve
from sojourn.warehouse.labels import stored_study
from sojourn.warehouse.reading import Warehouse

Floats = NDArray[np.float64]
_WAVES_A_YEAR = {"month": 12, "quarter": 4}


class Subject:
    def __init__(self, warehouse: Warehouse) -> None:
        self.warehouse = warehouse
        self.run = PublishedRun.of(warehouse)
        self.models = load_models(warehouse)
        self.study = stored_study(warehouse)
        self._names = Names.of(warehouse)
        self.min_cell = (self.study.report.min_cell if self.study else None) or 0
        self.weighted = bool(self.study and self.study.design.weight is not None)

    def rows(self, query: str) -> list[Any]:
        return self.warehouse.rows(query)

    def numbers(self, query: str) -> Floats:
        """A row for each column of a small result, with NaN for NULL."""
        found = self.rows(query)
        return np.array(found, dtype=float).reshape(len(found), len(self.warehouse.connection.description)).T

    def has(self, table: str) -> bool:
        return bool(self.run.sizes.get(table))

    @property
    def shows_fit(self) -> bool:
        """Sample hazards beside fitted ones need the periods, and do not count the people behind a point."""
        return self.has("person_spell_period") and not self.min_cell

    @cached_property
    def all_states(self) -> list[str]:
        """The commonest first, unless they are a few numbers."""
        counts = "SELECT state, n FROM results.state_shares"
        if not self.has("results.state_shares"):
            counts = "SELECT state, spells AS n FROM results.censoring"
        states = [state for (state,) in self.rows(f"SELECT state FROM ({counts}) GROUP BY 1 ORDER BY sum(n) DESC, 1")]
        if not states:  # a fit to a frame has no diagnostics, but names the states of its moves
            moves = (model.parts(term.term)[0] for model in self.models.values() for term in model.coefficients)
            states = list(dict.fromkeys(state for move in moves if "->" in move for state in move.split("->", 1)))
        in_order = len(states) <= len(COLOURS) - 1 and all(state.isdecimal() for state in states)
        return sorted(states, key=int) if in_order else states

    @property
    def states(self) -> list[str]:
        """The states that have a colour of their own, the same in every figure."""
        return self.all_states[: len(COLOURS)]

    def state_number(self, column: str = "state") -> str:
        """SQL for a state's place in `states`, from 0. Any other state comes after them."""
        known = f"[{', '.join(map(literal, self.states))}]::VARCHAR[]"
        return f"coalesce(list_position({known}, {column}) - 1, {len(self.states)})"

    def state_name(self, state: str) -> str:
        numbered = state.lstrip("-").isdigit()
        if (meaning := self._names.state(state)) != state:
            return f"{state}: {self._names.level('state', state)}" if numbered else meaning
        return f"state {state}" if numbered else "at risk" if state == "at_risk" else state

    @cached_property
    def waves(self) -> Floats:
        waves: Floats = self.numbers("SELECT wave FROM results.attrition ORDER BY 1")[0]
        return waves

    @cached_property
    def _waves_a_year(self) -> int:
        """Above 1 where waves count the months or quarters since year 0, as those of dated episodes do."""
        episodes = self.study.episodes if self.study else None
        n = _WAVES_A_YEAR.get(episodes.unit, 1) if episodes else 1
        return n if len(self.waves) and self.waves[0] > 1500 * n else 1

    @cached_property
    def wave_edges(self) -> Floats:
        """Each wave reaches halfway to its neighbours."""
        steps = np.diff(self.waves) if len(self.waves) > 1 else np.ones(1)
        return np.append(self.waves - np.append(steps[0], steps)[: len(self.waves)] / 2, self.waves[-1] + steps[-1] / 2)

    @cached_property
    def _wave_names(self) -> dict[int, str]:
        """Where waves are only places in the file, their columns' names say more, as `Jul.93` does."""
        series = self.study.panel.state if self.study and self.study.panel else None
        if not (isinstance(series, list) or (isinstance(series, dict) and "from" in series)):
            return {}
        columns = [name for name, _, _ in self.warehouse.columns("raw.source")]
        return {wave: label(name, 14) for wave, name in resolve(series, columns, "[panel] state").items()}

    def wave_axis(self, axes: Axes) -> None:
        if len(self.waves):  # a fit to a frame has no calendar
            axes.set_xlim(self.wave_edges[0], self.wave_edges[-1])
        room = int(axes.get_position().width * 110)  # in letters
        if (n := self._waves_a_year) == 1:
            whole_ticks(axes, room // 6)
            axes.set_xlabel("Wave")
            if names := self._wave_names:
                step = -(-len(names) // max(room // (max(map(len, names.values())) + 4), 1))
                axes.set_xticks(list(names)[::step], list(names.values())[::step])
            return
        span = self.waves[-1] - self.waves[0]
        step = next((k for k in (1, n // 4, n, 2 * n, 5 * n, 10 * n) if span / k <= room / 10), 50 * n)
        ticks = np.arange(-(-int(self.waves[0]) // step) * step, self.waves[-1] + 1, step, dtype=int)
        part = "" if step >= n else "-{:02}" if n == 12 else " Q{}"
        axes.set_xticks(ticks, [f"{tick // n}{part.format(tick % n + 1)}" for tick in ticks])
