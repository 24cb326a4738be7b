"""What analysts usually do with left-censored spells, and a test of the law of elapsed time against it."""

from dataclasses import replace
from functools import partial

import numpy as np

from sojourn.models.core.arrays import Flags, Floats, run_starts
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
    return _emptied(as_new(block), block.data["_left"] > 0)


def law_test(regression: Truncated, maximum: Maximum, without: Maximum) -> dict[str, float | None]:
    """Whether the left-censored spells tell of the same parameters as the others, which need no law of elapsed time.

    With few such spells Hausman's (1978) test rejects too often, since it takes its variance from the skewed scores
    that it tests. So does the likelihood ratio, since those spells barely determine a shape of their own. They err
    in different samples, and the less significant of the two holds its size.
    """
    sample = regression.sample
    if without.notes != maximum.notes or sample.n_persons < 2:
        return {}
    influence = regression.blocks.keep(partial(_influence, regression.model, maximum, without))
    values, vectors = np.linalg.eigh(influence.sum(lambda shard: shard[1]))
    kept = values > 1e-9 * np.abs(np.linalg.inv(maximum.basis.T @ maximum.information @ maximum.basis)).max()
    if not kept.any():
        return {}
    whitened = vectors[:, kept] / np.sqrt(values[kept])
    difference = maximum.basis.T @ (regression.gram @ (maximum.theta - without.theta))
    variance = spread(sample, difference, partial(influence.view, lambda shard: shard[0]))
    effects, axes = np.linalg.eigh(whitened.T @ variance @ whitened)
    known = effects > 1e-9 * effects.max()
    hausman = float(((difference @ whitened @ axes[:, known]) ** 2 / effects[known]).sum()), float(known.sum())
    apart = without.log_likelihood + regression.highest(maximum, regression.blocks.view(_alone))
    # Rao and Scott's (1984) second-order correction, for weights and a design.
    effects = effects if sample.weighted or sample.df is not None else np.ones(len(effects))
    shrunk = float(effects.sum() / (effects @ effects))
    ratio = max(2 * (apart - maximum.log_likelihood), 0) * shrunk, float(effects.sum()) * shrunk
    p_value, chi2, df = max((chi2_p_value(chi2, df, sample.df), chi2, df) for chi2, df in (hausman, ratio))
    return {"law_chi2": chi2, "law_df": df, "law_p_value": p_value}


def _alone(block: Block) -> Block:
    return _emptied(block, block.data["_left"] == 0)


def _emptied(block: Block, rows: Flags) -> Block:
    empty = {"_entry": 0, "_lower": 0, "_upper": np.nan}
    return replace(
        block, data=block.data | {key: np.where(rows, value, block.data[key]) for key, value in empty.items()}
    )


def _influence(model: Model, maximum: Maximum, without: Maximum, block: Block) -> tuple[Scores, Floats]:
    """Each person's pull on the difference of the two estimates, along the columns of `maximum.basis`.

    Also the variance of their total if each weight counted independent people, as the likelihood takes it to.
    """

    def pull(fit: Maximum, scores: Floats) -> Floats:
        return np.asarray(scores @ (maximum.basis @ np.linalg.inv(maximum.basis.T @ fit.information @ maximum.basis)))

    person, scores = person_scores(model, maximum.theta, block)
    pulls = pull(maximum, scores) - pull(without, person_scores(model, without.theta, dropped(block))[1])
    weight = 1 if block.row_weight is None else block.row_weight[run_starts(block.person)]
    return Scores(person, pulls), pulls.T / weight @ pulls
