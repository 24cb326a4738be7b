"""What a simulation study is made of, and how one of its cells is judged."""

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sojourn.models import fit_models
from sojourn.schemas.errors import RefusalError

_NONE = (np.nan,) * 3


@dataclass(frozen=True)
class Quantity:
    """`pick` gives a fit's estimate and the ends of its 95% interval."""

    name: str
    keys: dict
    pick: Callable
    truth: float


@dataclass(frozen=True)
class World:
    """`simulate` turns a random generator into what `fit_models` takes as data."""

    name: str
    about: str
    simulate: Callable
    quantities: list[Quantity]
    # Slow worlds get this share of the draws.
    share: float = 1


def row(table, **where):
    def pick(fitted):
        found = fitted.tables[table].filter(**where).select("estimate", "conf_low", "conf_high")
        return found.row(0) if found.height else _NONE

    return pick


def term(name):
    return row("coefficients", term=name)


def accepted(name):
    """A test at 5%, as an interval that holds 0 unless it rejects."""

    def pick(fitted):
        p_value = fitted.statistics.get(name)
        return _NONE if p_value is None else (0, 0.05 - p_value, 1)

    return pick


@dataclass
class Cell:
    quantity: Quantity
    draws: list = field(default_factory=list)
    warnings: Counter = field(default_factory=Counter)
    refusal: str | None = None

    def figures(self):
        """The bias in standard deviations of the estimate, the coverage, and the draws that have an interval."""
        found = np.array(self.draws, dtype=float).reshape(-1, 3)
        estimate, low, high = found[~np.isnan(found).any(axis=1)].T
        if not len(estimate):
            return np.nan, np.nan, 0
        truth = self.quantity.truth
        bias = (estimate.mean() - truth) / estimate.std() if estimate.std() else np.nan
        return bias, ((low < truth) & (truth < high)).mean(), len(estimate)

    def verdict(self):
        bias, coverage, count = self.figures()
        if count < len(self.draws) / 2 or self.refusal:
            return "refused"
        covers = abs(coverage - 0.95) < 3 * np.sqrt(0.95 * 0.05 / count)
        if covers and not abs(bias) > 0.2 + 3 / np.sqrt(count):
            return "right"
        return "warns" if self.warnings["any"] >= 0.9 * len(self.draws) else "OFF"


def study(world, draws, seed):
    """A cell for each of the world's quantities."""
    cells, random = [Cell(quantity) for quantity in world.quantities], np.random.default_rng(seed)
    for draw in range(math.ceil(draws * world.share)):
        data = world.simulate(random)
        if not draw:
            for cell in cells:
                try:
                    fit_models(data, {"model": cell.quantity.keys})
                except RefusalError as error:
                    cell.refusal = str(error)
        live = [cell for cell in cells if not cell.refusal]
        models = {str(cell.quantity.keys): cell.quantity.keys for cell in live}
        names = {text: f"m{number}" for number, text in enumerate(models)}
        fits = fit_models(data, {names[text]: keys for text, keys in models.items()})
        for cell in live:
            fitted = fits[names[str(cell.quantity.keys)]]
            cell.draws.append(cell.quantity.pick(fitted))
            if message := fitted.summary["message"]:
                cell.warnings.update(["any", *message.splitlines()])
    return cells
