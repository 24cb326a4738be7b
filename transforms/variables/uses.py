"""Which of a study's keys are worked out on the grid. A study with none has no grid, and pays nothing."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from sojourn.schemas.sql import mentioned
from sojourn.schemas.study import Study
from sojourn.schemas.study.series import Series, is_series
from sojourn.schemas.study.variables import OWN_WINDOWS
from sojourn.transforms.expressions.syntax import checked
from sojourn.transforms.variables.blueprint import Blueprint


@dataclass(frozen=True)
class Uses:
    blueprint: Blueprint
    # For each study key, by its place, the column that holds it.
    outputs: dict[str, str]


def state_key(study: Study) -> tuple[str, Series]:
    """The place and the value of the key that gives the state, or the event."""
    assert study.panel is not None
    if study.panel.event is not None:
        return "[panel] event", study.panel.event
    return "[panel] state", study.panel.state or ""


def wave_keys(study: Study) -> dict[str, Series]:
    """The keys that have a value at each wave."""
    assert study.panel is not None
    given = {
        "[panel] present": study.panel.present.columns if study.panel.present else None,
        "[spells] new_spell": study.spells.new_spell,
        **{f"[covariates] varying.{name}": varying.columns for name, varying in study.covariates.varying.items()},
    }
    return dict([state_key(study), *((place, value) for place, value in given.items() if value is not None)])


def person_keys(study: Study) -> dict[str, Series]:
    """The keys that may have a value at each wave, and often have one for the person."""
    given = {
        "[spells] elapsed": study.spells.elapsed,
        "[design] weight": study.design.weight,
        **fixed_keys(study),
    }
    return {place: value for place, value in given.items() if value is not None}


def fixed_keys(study: Study) -> dict[str, str]:
    return {f"[covariates] fixed.{name}": text for name, text in study.covariates.fixed.items()}


def lagged_keys(study: Study) -> list[str]:
    return [f"[covariates] varying.{name}" for name, varying in study.covariates.varying.items() if varying.lag]


def needs_grid(study: Study, text: str, names: Sequence[str]) -> bool:
    """Whether an expression names what only the grid has."""
    columns = {name.casefold() for name in names}
    own = [name for name in ("wave", *study.series, *study.derive) if name.casefold() not in columns]
    windows = "|".join([*OWN_WINDOWS, *study.groups])
    reaches = [rf"\bOVER[\s(\"]*({windows})\b", *(rf"\b{link}\"?\s*\." for link in study.links)]
    if text.strip().casefold() in columns:
        return False
    return bool(mentioned(text.strip(), own) or re.search("|".join(reaches), text, re.IGNORECASE))


def plan_uses(study: Study, names: Sequence[str], files: Mapping[str, Sequence[str]]) -> Uses | None:
    """The grid that the study needs, given the columns of the source and of each link's file."""
    if study.layout not in ("wide", "long"):
        return None
    at_waves = {place: given for place, given in wave_keys(study).items() if not is_series(study.series_named(given))}
    texts = {place: str(given) for place, given in (at_waves | person_keys(study)).items() if not is_series(given)}
    chosen = {place for place, text in texts.items() if needs_grid(study, text, names)}
    if study.layout == "wide":
        chosen |= at_waves.keys()
    elif chosen & {state_key(study)[0], *lagged_keys(study)}:
        # These may have a value at a wave with no row, and then the others need one there too.
        chosen |= {place for place in texts if place in at_waves or place == "[design] weight"}
    if not (chosen or study.derive or study.groups or study.links or study.series):
        return None
    blueprint = Blueprint(study, names, files)
    outputs = {place: blueprint.column(text, place) for place, text in texts.items() if place in chosen}
    blueprint.check_unused()
    return Uses(blueprint, outputs) if outputs or study.derive else None


def check_expressions(study: Study, names: Sequence[str], files: Mapping[str, Sequence[str]]) -> None:
    """Refuse the faults that show in a study's expressions once the columns' names are known."""
    uses = plan_uses(study, names, files)
    given: dict[str, object] = {"[source] where": study.source.where}
    given |= {f"[design] {key}": getattr(study.design, key) for key in ("strata", "psu")} | person_keys(study)
    if study.layout == "long" and study.panel is not None:
        given |= {"[panel] wave": study.panel.wave} | wave_keys(study)
    if study.layout in ("episodes", "periods"):
        given |= {f"[covariates] varying.{name}": one.columns for name, one in study.covariates.varying.items()}
    sections = {"[durations] ": study.durations, "[periods] ": study.periods, "[episodes] ": study.episodes}
    for prefix, section in (sections | {"[recurrence] reported.": study.recurrence.reported}).items():
        keys = section.model_dump(exclude={"unit", "between", "direction"}) if section else {}
        given |= {prefix + key: text for key, text in keys.items()}
    for place, text in given.items():
        if isinstance(text, str) and not is_series(text) and (uses is None or place not in uses.outputs):
            checked(text, place, names, [*study.series, *study.derive])
