"""Columns as a fit needs them: centred, apart from each other, and scaled by the bulk of the rows, not by an outlier.

X'WX squares whatever is awkward in X. Beside year and year**2, what year**3 adds is lost in rounding, and beside one
wage of 99999999 so is every other wage. Both are mended in the rows, before any product is taken.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, TypeVar

import numpy as np

from sojourn.models.core.arrays import Flags, Floats
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.newton import independent
from sojourn.models.core.shards import Shards
from sojourn.models.core.terms import Terms

# A value is an outlier at this multiple of its column's typical size.
_OUTLIER = 100
_SAMPLED = 2048
# A column is replaced by what earlier ones leave of it if that is below this share of its square.
_CLOSE = 1e-4
# What is left is rounding if it is below this share of the sizes that cancelled.
_ROUNDING = 1e-12


class Weighted(Protocol):
    """A dataclass that holds a shard's matrix."""

    @property
    def x(self) -> Matrix: ...

    @property
    def weights(self) -> Floats: ...


W = TypeVar("W", bound=Weighted)


def bulk_gram(shards: Shards[W]) -> Floats:
    """X'WX, in which a row with an outlier counts for no more than another."""
    return shards.sum(lambda shard: shard.x.gram(shard.x.tempered(shard.weights)))


class Conditioning:
    """The fitted columns are (X - shift) mix. `turn` maps their coefficients to those of the formula's own."""

    def __init__(self, sizes: Floats) -> None:
        # The norms of the formula's own columns.
        self.sizes = sizes
        self.shift, self.mix, self.turn = np.zeros(len(sizes)), np.eye(len(sizes)), np.eye(len(sizes))

    def applied(self, x: Matrix) -> Matrix:
        return x.shifted(self.shift).mixed(self.mix)


def conditioned(shards: Shards[W], terms: Terms) -> tuple[Shards[W], Floats, Conditioning]:
    """The shards to fit, their `bulk_gram`, and what was done to them. Ordinary columns are left as they are."""
    shards = with_outliers_marked(shards)
    gram, constant = bulk_gram(shards), terms.constant
    done = Conditioning(sizes := np.sqrt(np.diag(gram)))
    if constant is not None:
        mean = gram @ constant / (constant @ gram @ constant)
        far = (mean * (gram @ constant) > 0.999 * np.diag(gram)) & (constant == 0)
        if far.any():
            # What centring leaves of a constant is rounding.
            left = np.diag(bulk_gram(shards.view(partial(_changed, "shifted", mean * far))))
            done.shift = mean * (far & (left >= 1e-22 * sizes**2))
            shards = shards.keep(partial(_changed, "shifted", done.shift))
            gram = bulk_gram(shards)
            done.turn -= np.outer(constant, done.shift)
    shards, gram, done.mix = set_apart(shards, gram, sizes, computed(terms.names, terms))
    done.turn = done.turn @ done.mix
    return shards, gram, done


def computed(names: Sequence[str], terms: Terms) -> Flags:
    """Columns that are exact to the last digit. A covariate that nearly repeats others may be rounded in its file."""
    return ~np.isin(names, terms.variables)


def with_outliers_marked(shards: Shards[W]) -> Shards[W]:
    count = max(_SAMPLED // len(shards), 8)

    def look(shard: W) -> tuple[Floats, Floats]:
        rows = np.unique(np.linspace(0, shard.x.shape[0] - 1, count).astype(np.intp))
        return np.abs(shard.x.take(rows).dense()), shard.x.largest

    samples, extremes = zip(*shards.map(look), strict=True)
    largest = np.max(extremes, axis=0)
    typical = np.array([_typical(column) for column in np.vstack(samples).T])
    typical[largest <= _OUTLIER * typical] = np.inf
    return shards if np.isinf(typical).all() else shards.keep(partial(_marked, typical))


def set_apart(shards: Shards[W], gram: Floats, sizes: Floats, exact: Flags) -> tuple[Shards[W], Floats, Floats]:
    """Gram-Schmidt on those `exact` columns that nearly repeat earlier ones: the new shards, their gram, and the mix.

    `sizes` are the columns' norms before any centring. One that repeats others to within rounding stays as it was.
    """
    identity = np.eye(len(gram))
    mix, free, now = identity.copy(), exact & (np.diag(gram) > 0), gram
    for _ in range(8):
        kept, basis = independent(now, _CLOSE)
        close = np.flatnonzero(free & ~kept)
        if not len(close):
            break
        step = identity.copy()
        for column in close:
            earlier = basis[:, : kept[:column].sum()]
            part = earlier @ (earlier.T @ now[:, column])
            step[:, column] -= np.where(part**2 * np.diag(now) > 1e-22 * now[column, column], part, 0)
        mix = mix @ step
        now = bulk_gram(shards.view(partial(_changed, "mixed", mix)))
        if (repeats := free & (np.diag(now) <= (_ROUNDING * sizes @ np.abs(mix)) ** 2)).any():
            mix[:, repeats], free = identity[:, repeats], free & ~repeats
            now = gram if (mix == identity).all() else bulk_gram(shards.view(partial(_changed, "mixed", mix)))
    return shards if (mix == identity).all() else shards.keep(partial(_changed, "mixed", mix)), now, mix


def _typical(sizes: Floats) -> float:
    """The lower median of the distinct sizes but 0, which neither a rare dummy nor a common missing code can move."""
    distinct = np.unique(sizes[sizes > 0])
    return float(distinct[(len(distinct) - 1) // 2]) if len(distinct) else np.inf


def _marked(typical: Floats, shard: Any) -> Any:
    size = shard.x.sizes(typical)
    return replace(shard, x=replace(shard.x, damping=np.where(size > _OUTLIER, size, 1) ** -2.0))


def _changed(method: str, by: Floats, shard: Any) -> Any:
    return replace(shard, x=getattr(shard.x, method)(by))
