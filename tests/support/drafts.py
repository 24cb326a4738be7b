"""Simulated files for `sojourn init`, and the spells that a study makes of them."""

import numpy as np
import polars as pl

from sojourn.schemas.study import Study
from support.sources import derived

N = 60


def histories(waves, codes=(1, 2, 3), seed=0):
    """A state for each person and wave, which mostly stays as it was."""
    random = np.random.default_rng(seed)
    return np.array(codes)[(random.random((N, waves)) < 0.3).cumsum(axis=1) % len(codes)]


def wide(names, states=None, **others):
    states = histories(len(names)) if states is None else states
    return pl.DataFrame({**others, **dict(zip(names, states.T, strict=True))})


def spells_of(study, *columns):
    return sorted(derived(Study.load(study))["spells"].select("person_id", *columns or ("state", "duration")).rows())
