"""The processes that can be simulated, each with a study that recovers its parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.models.simulation import processes, teachers
from sojourn.models.simulation.processes import EFFECTS, LEAVING, LOG_RATE, SHAPE

# People times waves in one batch. It is fixed, because the draws depend on it.
_CELLS = 4_000_000
_DIRECTIONS = ("backward", "forward")


@dataclass(frozen=True)
class Process:
    draw: Callable[[int, np.random.Generator, int], pl.DataFrame]
    people: int
    waves: int
    # The tables of a study that follow [source], for a number of waves.
    study: Callable[[int], str]
    # The true value of each term of each model of that study.
    truth: dict[str, dict[str, float]]

    def batches(self, people: int, waves: int, seed: int) -> Iterator[pl.DataFrame]:
        """A wide panel with `id` from 1."""
        rng, size = np.random.default_rng(seed), max(_CELLS // waves, 1)
        for start in range(0, people, size):
            batch = self.draw(min(size, people - start), rng, waves)
            yield batch.select(pl.int_range(start + 1, start + batch.height + 1).alias("id"), pl.all())


def _teachers_study(waves: int) -> str:
    return f"""[panel]
state = "work{{wave}}"
states = {{ teaching = 1, out = 0 }}

[covariates]
fixed = ["female"]
varying = {{ support = {{ columns = "assign{{wave}}", fill = 0 }} }}

[spells]
first_spell = "fresh"

[models.sample]
kind = "life_table"
by = ["state"]

[models.G]
kind = "discrete"
formula = "{teachers.FORMULA}"
"""


def _alternating_study(waves: int) -> str:
    return f"""[panel]
state = "work{{wave}}"
states = {{ employed = 1, unemployed = 0 }}

# Backward times are exact answers at the last wave. Forward times run from the first wave, as the panel saw them.
[recurrence]
reported = {{ time = "since", state = "if(work{waves} = 1, 'employed', 'unemployed')" }}

[models.backward]
kind = "alternating"
direction = "backward"

[models.forward]
kind = "alternating"
direction = "forward"
"""


def _of_events(draw: Callable[[int, np.random.Generator, int], pl.DataFrame], keys: str, **truth: float) -> Process:
    """A process of repeated events, looked at in both directions from its middle wave."""
    models = "".join(
        f'\n[models.{direction}]\nkind = "recurrence"\ndirection = "{direction}"\n{keys}\n'
        f'formula = "{" + ".join(EFFECTS)}"\n' + "predetermined = true\n" * (direction == "backward")
        for direction in _DIRECTIONS
    )

    def study(waves: int) -> str:
        return (
            '[panel]\nevent = "event{wave}"\n\n'
            '[covariates]\n# age is at wave 1.\nfixed = ["age", "college", "farm"]\n\n'
            f"[recurrence]\nat = [{(waves + 1) // 2}]\n{models}"
        )

    return Process(draw, 5000, 21, study, dict.fromkeys(_DIRECTIONS, truth | EFFECTS))


PROCESSES = {
    "teachers": Process(
        teachers.teachers,
        3941,
        13,
        _teachers_study,
        {"G": {term: value for term, (_, value, _) in teachers.MODEL_G.items()}},
    ),
    "poisson": _of_events(processes.poisson, 'hazard = "constant"', Intercept=LOG_RATE),
    "time_varying": _of_events(processes.time_varying, 'hazard = "time"'),
    "ageing": _of_events(processes.ageing, 'hazard = "age"\nage = "age + wave - 1"'),
    "weibull": _of_events(processes.weibull, 'hazard = "duration"', Intercept=LOG_RATE, log_shape=float(np.log(SHAPE))),
    "alternating": Process(
        processes.alternating,
        5000,
        60,
        _alternating_study,
        {"backward": LEAVING | {f"{state}:joint": rate for state, rate in LEAVING.items()}, "forward": LEAVING},
    ),
}
