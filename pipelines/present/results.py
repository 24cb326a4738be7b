"""The published results of each model, read into plain Python."""

import json
import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

from sojourn.models.core.traits import Traits
from sojourn.models.registry import traits
from sojourn.pipelines.present.names import Names
from sojourn.schemas.errors import StudyError, nearest
from sojourn.warehouse.reading import Warehouse

_LEVEL = re.compile(r"\[.*?\](?=:|$)")
_WORD = re.compile(r"[^\W\d]\w*")


class Coefficient(NamedTuple):
    term: str
    estimate: float | None
    std_error: float | None
    statistic: float | None
    p_value: float | None
    conf_low: float | None
    conf_high: float | None
    note: str | None

    @property
    def family(self) -> str:
        """The term without its levels: `C(period)` for `C(period)[3]`."""
        return _LEVEL.sub("", self.term)


class NestedTest(NamedTuple):
    against: str
    test: str
    chi2: float | None
    df: int | None
    p_value: float | None


@dataclass
class Model:
    name: str
    # Its row of `results.models`.
    row: dict[str, Any]
    coefficients: list[Coefficient] = field(default_factory=list)
    comparisons: list[NestedTest] = field(default_factory=list)
    statistics: dict[str, float | None] = field(default_factory=dict)
    names: Names = field(default_factory=Names)

    @cached_property
    def spec(self) -> dict[str, Any]:
        return dict(json.loads(self.row["spec"] or "{}"))

    @property
    def kind(self) -> str:
        return str(self.row["kind"])

    @cached_property
    def traits(self) -> Traits:
        return traits(self.kind, self.spec)

    @property
    def failed(self) -> bool:
        return bool(self.row["status"] != "ok")

    @property
    def messages(self) -> list[str]:
        return str(self.row["message"] or "").splitlines()

    @property
    def description(self) -> str:
        """The kind, with the keys that say which variant of it this is."""
        spec = self.spec
        parts = [self.kind.replace("_", " ")]
        known = {**self.traits.defaults, **spec}
        variants = dict.fromkeys([*self.traits.defaults, "direction", "distribution", "form"])
        parts += [str(known[key]) for key in variants if key in known]
        parts += [f"{spec[key]} {key}" for key in ("hazard", "frailty", "correlation", "clock") if key in spec]
        parts += [f"{key} {_joined(spec[key])}" for key in ("to", "by", "strata") if spec.get(key)]
        return ", ".join(parts)

    @property
    def ratio(self) -> str | None:
        """What exp(coefficient) is. None where the terms are themselves rates."""
        return self.traits.ratio

    @property
    def digits(self) -> int:
        """Decimals for its estimates: rates are small numbers."""
        return 4 if self.traits.rates else 3

    def parts(self, term: str) -> tuple[str, str]:
        """The destination or move that a term belongs to, if any, and the rest of it."""
        if self.traits.prefix is None or (self.traits.prefix == "move" and "->" not in term):
            return "", term
        at = term.find(":", max(term.find("->"), 0) if self.traits.prefix == "move" else 0)
        return (term, "") if at < 0 else (term[:at], term[at + 1 :])

    def label(self, term: str) -> str:
        """The term as it is stored, unless its covariates or states have labels."""
        prefix, rest = self.parts(term)
        lead, labelled = self.equation(prefix), self.names.labelled(rest)
        return term if (lead, labelled) == (prefix, rest) else ": ".join(filter(None, (lead, labelled)))

    def equation(self, prefix: str) -> str:
        """A destination or a move, by the labels of its states."""
        if self.traits.prefix == "move":
            return "->".join(map(self.names.state, prefix.split("->")))
        # The exits that `to` leaves out are pooled, under a name that a state may have too.
        to = self.spec.get("to") or prefix
        return self.names.state(prefix, "next_state") if prefix in (to if isinstance(to, list) else [to]) else prefix

    def stratum(self, stratum: str) -> str:
        """The values of `by`, each by its label."""
        by, codes = self.spec.get("by", []), stratum.split(", ")
        return ", ".join(map(self.names.level, by, codes)) if len(codes) == len(by) else stratum

    def is_logarithm(self, coefficient: Coefficient) -> bool:
        """Whether a term is the formula's, and so is on the scale of `ratio`: not a rate or a shape."""
        prefix, term = self.parts(coefficient.term)
        if self.traits.prefix == "move" and not prefix:  # as the logit of a first state is
            return False
        return self.ratio is not None and (term == "Intercept" or not self._words.isdisjoint(_WORD.findall(term)))

    def is_effect(self, coefficient: Coefficient) -> bool:
        """Whether a term is a contrast, whose exponential is a ratio: not a level, a rate or a shape."""
        term = self.parts(coefficient.term)[1]
        is_level = ":" not in _LEVEL.sub("", term) and term.endswith("]") and "[T." not in term
        return self.is_logarithm(coefficient) and not is_level and term != "Intercept"

    @cached_property
    def _words(self) -> set[str]:
        return {*_WORD.findall(self.spec.get("formula", "")), *(["interval"] if self.spec.get("breaks") else [])}


def load_models(warehouse: Warehouse, labelled: bool = True) -> dict[str, Model]:
    """Every model of the published run, in the study's order."""
    names = Names.of(warehouse) if labelled else Names()
    models = {row["model"]: Model(row["model"], row, names=names) for row in warehouse.records("FROM results.models")}
    for name, *row in warehouse.rows(f"SELECT model, {', '.join(Coefficient._fields)} FROM results.coefficients"):
        models[name].coefficients.append(Coefficient(*row))
    # Where both are stored the variance is not the model's, and the Wald test is the valid one.
    tests = f"SELECT model, {', '.join(NestedTest._fields)} FROM results.comparisons ORDER BY test <> 'wald', rowid"
    for name, *row in warehouse.rows(tests):
        models[name].comparisons.append(NestedTest(*row))
    for name, statistic, value in warehouse.rows("SELECT model, name, value FROM results.statistics"):
        models[name].statistics[statistic] = value
    return models


def named(models: dict[str, Model], name: str) -> list[Model]:
    """The model of this name, or the models that it stands for, as a taxonomy does for `name.A` to `name.C`."""
    if name in models:
        return [models[name]]
    return [model for model in models.values() if model.name.startswith(f"{name}.")]


def chosen_models(warehouse: Warehouse, models: dict[str, Model], names: Sequence[str]) -> list[Model]:
    for name in names:
        if not named(models, name):
            raise unknown_model(warehouse, name, list(models))
    return list({model.name: model for name in names for model in named(models, name)}.values())


def unknown_model(warehouse: Warehouse, name: str, known: list[str]) -> StudyError:
    return StudyError(f"{warehouse.path}: no model {name!r}. {nearest(name, known) or 'The study has no models.'}")


def _joined(value: object) -> str:
    return ", ".join(map(str, value)) if isinstance(value, list) else str(value)
