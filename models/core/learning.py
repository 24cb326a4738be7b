"""What center(), bs() and the like learn from all of a model's rows, without holding them all."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import polars as pl

from sojourn.models.core.arrays import Floats, people_in
from sojourn.models.core.formula import Parsed, as_pandas
from sojourn.models.core.meaning import Node
from sojourn.models.core.shards import Shards

# Past this many rows, knots and polynomials are learned from a sample of them. Means and spreads stay exact.
MOST_ROWS = 5_000_000
_SAMPLE = 0.2


def learned(parsed: Parsed, rows: Shards[pl.DataFrame]) -> dict[str, Any]:
    state: dict[str, Any] = {}
    if not parsed.learning:
        return state
    total = rows.sum(lambda frame: int(people_in(frame).sum()))
    share = 1.0 if total <= MOST_ROWS else _SAMPLE * MOST_ROWS / total
    for factor in parsed.learning:
        names, own = parsed.factors[factor], dict(state)
        parsed.values([factor], pl.concat(rows.map(partial(_sampled, names, share))), own)
        for node in _standardising(parsed.nodes[factor]) if share < 1 else ():
            found = own[str(node.learns)]
            away, squares = rows.sum(partial(_moments, parsed, names, node, own))
            found["center"] += away / total
            if found["scale"] is not None:
                found["scale"] = np.sqrt((squares - away**2 / total) / (total - found["ddof"]))
        state |= own
    return state


def _sampled(names: list[str], share: float, frame: pl.DataFrame) -> pl.DataFrame:
    """A row for each person that it stands for. A sample keeps the extremes, beyond which a spline has no value."""
    if share == 1 and "_n" not in frame:
        return frame.select(names)
    copies = np.random.default_rng(0).binomial(people_in(frame).astype(np.int64), share)
    for name in names:
        ends = [at for at in (frame[name].arg_min(), frame[name].arg_max()) if at is not None]
        copies[ends] = np.maximum(copies[ends], 1)
    return frame.select(names)[np.repeat(np.arange(frame.height), copies)]


def _standardising(node: Node) -> Iterator[Node]:
    for child in node.children:
        yield from _standardising(child)
    if node.name in ("center", "scale", "standardize") and len(node.children) == 1:
        yield node


def _moments(parsed: Parsed, names: list[str], node: Node, state: dict[str, Any], frame: pl.DataFrame) -> Floats:
    values = np.asarray(node.arguments[0].value(as_pandas(frame, names, parsed.lenient), state), dtype=float)
    away = values - state[str(node.learns)]["center"]
    return np.array([people_in(frame) @ away, people_in(frame) @ away**2])
