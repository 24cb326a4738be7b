"""The processes that can be simulated, each with a study that recovers its parameters."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats
from sojourn.models.simulation import imperfect, processes, teachers
from sojourn.models.simulation.processes import EFFECTS, LEAVING, LOG_RATE, SHAPE

# People times waves in one batch. It is fixed, because the draws depend on it.
_CELLS = 4_000_000
_DIRECTIONS = ("backward", "forward")


@dataclass(frozen=True)
class Simulator:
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


def _of_events(draw: Callable[[int, np.random.Generator, int], pl.DataFrame], keys: str, **truth: float) -> Simulator:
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

    return Simulator(draw, 5000, 21, study, dict.fromkeys(_DIRECTIONS, truth | EFFECTS))


_WORK = '[panel]\nstate = "work{wave}"\nstates = { out = 0, work = 1 }\n'
_COLLEGE = '\n[covariates]\nfixed = ["college"]\n'
_FRESH = '\n[spells]\nfirst_spell = "fresh"\n'


def _of_careers(
    draw: Callable[[int, np.random.Generator, int], pl.DataFrame], keys: str, rates: Floats, wrong: dict[str, float]
) -> Simulator:
    """Weibull spells in and out of work, seen through one fault of a panel."""
    seams = f"seam_every = {imperfect.SEAM_EVERY}\n" * ("seam_copy" in wrong)
    study = f'{_WORK}{seams}{_COLLEGE}\n[models.moves]\nkind = "semi_markov"\nformula = "college"\n{keys}'
    truth: dict[str, float] = {}
    for move, rate, effect, shape in zip(
        ("out->work", "work->out"), rates, imperfect.COLLEGE, imperfect.SHAPES, strict=True
    ):
        truth |= {move: rate, f"{move}:college": effect, f"{move}:log_shape": np.log(shape)}
    return Simulator(draw, 3000, 16, lambda waves: study, {"moves": truth | wrong})


def _attrition_study(waves: int) -> str:
    return f"""[panel]
event = "event{{wave}}"

[covariates]
varying = {{ poor = "poor{{wave}}" }}
{_FRESH}
[design]
attrition = "poor"

# The chance of a job's end, over the poor and the others together. The poor drop out, so without weights it is too low.
[models.weighted]
kind = "discrete"

[models.unweighted]
kind = "discrete"
weighted = false
"""


def _classes_study(waves: int) -> str:
    model = '\n[models.exit]\nkind = "discrete"\nformula = "C(state) + college"\nfrailty = "mass_points"\npoints = 2\n'
    return _WORK + _COLLEGE + _FRESH + model


PROCESSES = {
    "teachers": Simulator(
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
    "alternating": Simulator(
        processes.alternating,
        5000,
        60,
        _alternating_study,
        {"backward": LEAVING | {f"{state}:joint": rate for state, rate in LEAVING.items()}, "forward": LEAVING},
    ),
    "short_spells": _of_careers(imperfect.short_spells, "", imperfect.HASTE * imperfect.RATES, {}),
    "misreports": _of_careers(
        imperfect.misreports,
        "misclassification = true\n",
        imperfect.RATES,
        dict(zip(("reported[out as work]", "reported[work as out]"), imperfect.MISREPORTS, strict=True)),
    ),
    "seams": _of_careers(imperfect.seams, "seams = true\n", imperfect.RATES, {"seam_copy": imperfect.SEAM_COPY}),
    "attrition": Simulator(
        imperfect.attrition,
        8000,
        10,
        _attrition_study,
        {"attrition": imperfect.STAYING, "weighted": imperfect.LOSING_OVERALL},
    ),
    "classes": Simulator(
        imperfect.classes, 2000, 20, _classes_study, {"exit": imperfect.ENDING | imperfect.SECOND_CLASS}
    ),
}
