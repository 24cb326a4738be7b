"""What analysts usually do with left-censored spells, and a test of the law of elapsed time against it."""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.models.core.arrays import Floats
from sojourn.models.core.estimates import chi2_p_value
from sojourn.models.core.newton import Maximum
from sojourn.models.core.regression import Block
from sojourn.models.core.variance import Scores, spread
from sojourn.models.kinds.left_truncated.fitting import Model, Truncated, person_scores


def as_new(block: Block) -> Block:
    """With each left-censored spell taken to start when it was first seen."""
    known = 1 - block.data["_left"]
    flags = {name: block.data[name] * known for name in ("_left", "_under_way") if name in block.data}
    return replace(block, data=block.data | flags)


def dropped(block: Block) -> Block:
    """With each left-censored spell cut to no length, so that it adds nothing."""
    left, data = block.data["_left"] > 0, as_new(block).data
    emptied = {"_entry": 0, "_lower": 0, "_upper": np.nan}
    return replace(block, data=data | {name: np.where(left, value, data[name]) for name, value in emptied.items()})


def law_test(regression: Truncated, maximum: Maximum, without: Maximum) -> dict[str, float | None]:
    """Hausman's (1978) test: dropping the left-censored spells is consistent under any law of their elapsed time.

    The variance of the difference comes from both fits' scores, so it holds under weights and a survey design.
    """
    sample = regression.sample
    if without.notes != maximum.notes or sample.n_persons < 2:
        return {}
    basis = maximum.basis
    difference = basis.T @ (regression.gram @ (maximum.theta - without.theta))
    influence = partial(_influence, regression.model, maximum, without)
    values, vectors = np.linalg.eigh(spread(sample, difference, partial(regression.blocks.view, influence)))
    kept = values > 1e-9 * np.abs(np.linalg.inv(basis.T @ maximum.information @ basis)).max()
    if not kept.any():
        return {}
    chi2, df = float(((difference @ vectors[:, kept]) ** 2 / values[kept]).sum()), int(kept.sum())
    return {"law_chi2": chi2, "law_df": df, "law_p_value": chi2_p_value(chi2, df, sample.df)}


def _influence(model: Model, maximum: Maximum, without: Maximum, block: Block) -> Scores:
    """Each person's pull on the difference of the two estimates, along the columns of `maximum.basis`."""

    def pull(fit: Maximum, scores: Floats) -> Floats:
        return np.asarray(scores @ (maximum.basis @ np.linalg.inv(maximum.basis.T @ fit.information @ maximum.basis)))

    person, scores = person_scores(model, maximum.theta, block)
    return Scores(person, pull(maximum, scores) - pull(without, person_scores(model, without.theta, dropped(block))[1]))
