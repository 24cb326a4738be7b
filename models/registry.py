"""The kinds of model. Each is one class in `kinds/`, imported only when a study uses it."""

from collections.abc import Mapping
from importlib import import_module
from typing import Any

from sojourn.models.core.spec import Spec
from sojourn.schemas.errors import StudyError, listing, nearest

# The module is named after the kind.
KINDS = {
    "life_table": "LifeTable",
    "discrete": "Discrete",
    "taxonomy": "Taxonomy",
    "cox": "Cox",
    "parametric": "Parametric",
    "rates": "Rates",
    "turnbull": "Turnbull",
    "least_squares": "LeastSquares",
    "markov": "Markov",
    "recurrence": "Recurrence",
    "alternating": "Alternating",
    "left_truncated": "LeftTruncated",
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


def parse_spec(keys: Mapping[str, Any], place: str = "model") -> Spec:
    kind = keys.get("kind")
    if kind is None:
        raise StudyError(f"[{place}] kind: this key is required. Kinds: {listing(KINDS, len(KINDS))}.")
    if not isinstance(kind, str) or kind not in KINDS:
        written = _WRITTEN_AS.get(str(kind).casefold())
        offer = f"Write {written}." if written else nearest(str(kind), KINDS)
        raise StudyError(f"[{place}] kind: unknown kind {kind!r}. {offer}")
    spec: type[Spec] = getattr(import_module(f"sojourn.models.kinds.{kind}"), KINDS[kind])
    return spec.parse(keys, place)
