"""The kinds of model. Each is one class in `kinds/`, imported only when a study uses it, and one entry here."""

from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING

from sojourn.models.core.traits import Beside, Keys, Traits
from sojourn.schemas.errors import StudyError, listing, nearest

if TYPE_CHECKING:
    from sojourn.models.core.spec import Spec

_HAZARD, _TIME = "hazard ratio", "time ratio"
_ACCELERATED = ("weibull", "loglogistic", "exp_power", "gompertz_makeham", "compound_exponential")


def _by_link(keys: Keys) -> Keys:
    ratio = {"logit": "odds ratio", "cloglog": _HAZARD}.get(keys.get("link", "logit"))
    # The hazard of one unit is not that of the sample's wider steps.
    return {"ratio": ratio, "hazards": not keys.get("uneven")}


def _by_law(keys: Keys) -> Keys:
    on_log_time = keys.get("form", "aft" if keys.get("distribution") in _ACCELERATED else "ph") == "aft"
    return {"ratio": _TIME if on_log_time else _HAZARD}


def _by_hazard(keys: Keys) -> Keys:
    if keys.get("hazard") in ("time", "age"):
        return {"smooth": False, "own_clock": True}
    # Allison's lambda scales time, so its exponential is the inverse of a time ratio.
    return {"ratio": "acceleration"} if keys.get("hazard") == "duration" else {}


_DISCRETE = Traits("Discrete", defaults={"link": "logit"}, hazards=True, by_keys=_by_link)
_TAXONOMY = "Model A has one hazard for all spells, B shifts it by spell, and C lets each spell have its own shape."
_STEPS = {"n_unknown_end": "whose end was not seen", "n_other_width": "of another width than the step"}
_SHORTCUTS = Beside(
    "The same terms, had the left-censored spells been dropped or taken as new:",
    {"if_dropped": "if dropped", "if_new": "if taken as new"},
)
_NAIVE = Beside("The same law, fitted to the spells as they were reported:", {"naive": "naive"})

KINDS = {
    "life_table": Traits("LifeTable", empirical=True),
    "discrete": _DISCRETE,
    "taxonomy": replace(_DISCRETE, spec="Taxonomy", likelihood="discrete", family=_TAXONOMY),
    "cox": Traits("Cox", _HAZARD),
    "parametric": Traits("Parametric", defaults={"distribution": "exponential"}, smooth=True, by_keys=_by_law),
    "rates": Traits("Rates", rates=True),
    "turnbull": Traits("Turnbull"),
    "least_squares": Traits("LeastSquares", _TIME),
    "markov": Traits("Markov", _HAZARD, rates=True, prefix="move"),
    "multinomial": Traits("Multinomial", "odds ratio", prefix="destination"),
    "multistate": Traits("Multistate", "odds ratio", prefix="move", left_out=_STEPS),
    "flows": Traits("Flows", left_out=_STEPS),
    "semi_markov": Traits("SemiMarkov", _HAZARD, rates=True, prefix="move", beside=_NAIVE, smooth=True),
    "attrition": Traits("Attrition", "odds ratio", left_out={"n_final_wave": "at the calendar's last wave"}),
    "recurrence": Traits("RecurrenceTimes", _HAZARD, smooth=True, by_keys=_by_hazard),
    "alternating": Traits("Alternating", _HAZARD, rates=True),
    "counts": Traits("EventCounts", _HAZARD),
    "left_truncated": Traits("LeftTruncated", _TIME, smooth=True, beside=_SHORTCUTS),
}

# Models that users ask for by a name that is no kind's.
_WRITTEN_AS = {
    **{link: f'kind = "discrete" and link = "{link}"' for link in ("logit", "cloglog")},
    **{
        law: f'kind = "parametric" and distribution = "{law}"'
        for law in ("exponential", "piecewise", "gompertz", "weibull", "loglogistic")
    },
    **dict.fromkeys(("km", "kaplan_meier", "kaplan-meier"), 'kind = "life_table"'),
}


def traits(kind: str, keys: Keys) -> Traits:
    """Those of one model. A kind that only a later release knows gets the plainest."""
    found = KINDS.get(kind, Traits(""))
    return replace(found, **found.by_keys(keys)) if found.by_keys else found


def spec_class(kind: str) -> "type[Spec]":
    spec: type[Spec] = getattr(import_module(f"sojourn.models.kinds.{kind}"), KINDS[kind].spec)
    return spec


def parse_spec(keys: Keys, place: str = "model") -> "Spec":
    kind = keys.get("kind")
    if kind is None:
        raise StudyError(f"[{place}] kind: this key is required. Kinds: {listing(KINDS, len(KINDS))}.")
    if not isinstance(kind, str) or kind not in KINDS:
        written = _WRITTEN_AS.get(str(kind).casefold())
        offer = f"Write {written}." if written else nearest(str(kind), KINDS)
        raise StudyError(f"[{place}] kind: unknown kind {kind!r}. {offer}")
    return spec_class(kind).parse(keys, place)
