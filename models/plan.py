"""A study's models: checked, expanded, and put in an order in which each follows those it is compared with."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cache
from graphlib import CycleError, TopologicalSorter
from typing import Any

from sojourn.models.core.retention import Retention
from sojourn.models.core.spec import Spec, WithExit, WithFormula
from sojourn.models.fitted import Data, Fitted, fit_model, named
from sojourn.models.registry import parse_spec
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.outline import Outline
from sojourn.schemas.study.design import Design


@dataclass(frozen=True)
class Planned:
    name: str
    # The table of the study that it comes from.
    origin: str
    spec: Spec
    smaller: dict[str, Spec]


def parse_models(models: Mapping[str, Mapping[str, Any]], design: Design) -> dict[str, Spec]:
    """Everything that can be checked with no data."""
    for name in design.models.keys() & models.keys():
        raise StudyError(f"[models.{name}] the logit of [design] {name} is stored as this model, so use another name.")
    specs = {name: parse_spec(keys, f"models.{name}") for name, keys in {**design.models, **models}.items()}
    for name, spec in specs.items():
        with named(name, spec):
            spec.variables()
            if spec.variance == "design" and not design.is_clustered:
                raise StudyError('variance = "design" needs `strata` or `psu`, or `fpc`, under [design].')
            if spec.variance == "replicate" and design.replicates is None:
                raise StudyError('variance = "replicate" needs `replicates` under [design].')
            for other in _compared(spec):
                if not any(other == known or other.startswith(f"{known}.") for known in specs):
                    raise StudyError(f"compare: no model is named {other!r}. {nearest(other, specs)}")
    return specs


def planned_outline(outline: Outline, design: Design) -> Outline:
    """As the models see it: attrition weights change by wave."""
    return outline if design.attrition is None else outline.model_copy(update={"weights_by_wave": True})


def with_attrition(data: Data, design: Design) -> Data:
    """With the design's attrition weights, which are fitted when a model first needs them."""
    if design.attrition is None:
        return data
    from sojourn.models.kinds.attrition import Attrition

    logit = Attrition(kind="attrition", formula=design.attrition, cap=design.attrition_cap).on(data.outline)

    def retention() -> Retention:
        try:
            with named("attrition", logit):
                return logit.retention(data.sample(logit))
        except FitError as error:
            raise FitError(f"there are no attrition weights, because their logit failed: {error}") from None

    return replace(data, retention=cache(retention))


def plan(specs: Mapping[str, Spec], outline: Outline) -> dict[str, list[Planned]]:
    """The models of each table of the study. A table comes after those it needs, and otherwise in the study's order."""
    expanded: dict[str, tuple[str, Spec]] = {}
    for origin, spec in specs.items():
        with named(origin, spec):
            for name, model in spec.expand(origin, outline).items():
                if name in expanded:
                    raise StudyError(f"two models would be named {name!r}. Rename one.")
                model.check(outline)
                expanded[name] = origin, model
    planned: dict[str, list[Planned]] = {origin: [] for origin in specs}
    for name, (origin, spec) in expanded.items():
        smaller = {}
        for other in _compared(spec):
            if other not in expanded and isinstance(spec, WithExit) and spec.to:
                # Each destination of to = "*" is compared with the same destination of the other model.
                other = f"{other}.{spec.to[0]}" if f"{other}.{spec.to[0]}" in expanded else other
            if other not in expanded or other == name:
                offer = nearest(other, set(expanded) - {name})
                raise StudyError(f"[models.{origin}] compare: {other!r} is not one other model. {offer}")
            smaller[other] = expanded[other][1]
        planned[origin].append(Planned(name, origin, spec, smaller))
    needs = {
        origin: {expanded[other][0] for model in models for other in model.smaller} - {origin}
        for origin, models in planned.items()
    }
    return {origin: planned[origin] for origin in _ordered(needs)}


def fit_planned(models: list[Planned], data: Data, earlier: Mapping[str, Mapping[str, Any]]) -> Iterator[Fitted]:
    """`earlier` holds the `results.models` rows of the models that these are compared with."""
    summaries = dict(earlier)
    for model in models:
        smaller = {name: (spec, summaries[name]) for name, spec in model.smaller.items()}
        fitted = fit_model(model.name, model.spec, data, smaller)
        summaries[model.name] = fitted.summary
        # to = "*" tries every state, but under a `where` some are no destination.
        unreached = model.name != model.origin and fitted.summary["n_rows"] and not fitted.summary["n_events"]
        if not (unreached and len(models) > 1 and getattr(model.spec, "to", None) and _reached(models, data)):
            yield fitted


def _reached(models: list[Planned], data: Data) -> bool:
    destinations = sorted({state for model in models for state in getattr(model.spec, "to", None) or ()})
    return len(destinations) > 1 and data.sample(models[0].spec.model_copy(update={"to": destinations})).n_events > 0


def _compared(spec: Spec) -> list[str]:
    return spec.compare if isinstance(spec, WithFormula) else []


def _ordered(needs: Mapping[str, set[str]]) -> list[str]:
    try:
        TopologicalSorter(needs).prepare()
    except CycleError as error:
        raise StudyError(f"[models] compare: {listing(error.args[1][1:])} cannot each be nested in the next.") from None
    order: list[str] = []
    while len(order) < len(needs):
        order.append(next(name for name in needs if name not in order and needs[name] <= set(order)))
    return order
