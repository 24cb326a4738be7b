"""Willett and Singer's (1995) first three models: does the hazard differ by period, by spell, and in shape by spell?"""

from collections.abc import Mapping

import polars as pl

from sojourn.models.core.arrays import levels_of
from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import CLOCK, Profile
from sojourn.models.core.sample import Sample
from sojourn.models.core.spec import Spec
from sojourn.models.kinds.discrete import Discrete
from sojourn.schemas.outline import Outline

_BASELINES = {
    "A": "0 + C(period)",
    "B": "0 + C(period) + C(spell)",
    "C": "0 + C(period) + C(spell) + C(period):C(spell)",
}


class Taxonomy(Discrete):
    """`formula` adds covariates to all three models."""

    def columns(self, outline: Outline) -> list[str]:
        return [*super().columns(outline), "spell", "after_gap"]

    def exclusions(self, outline: Outline) -> dict[str, pl.Expr]:
        # After a gap, `spell` no longer counts real repetitions.
        return {"n_after_gap": pl.col("after_gap") == 1}

    def expand(self, name: str, outline: Outline) -> dict[str, Spec]:
        models: dict[str, Spec] = {}
        for prefix, spec in super().expand(name, outline).items():
            smaller = self.compare
            for letter, baseline in _BASELINES.items():
                formula = baseline if self.formula == "1" else f"{baseline} + {self.formula} - 1"
                models[f"{prefix}.{letter}"] = spec.model_copy(update={"formula": formula, "compare": smaller})
                smaller = [f"{prefix}.{letter}"]
        return models

    def curves_for(self, sample: Sample) -> Mapping[str, Profile]:
        """Each profile in each spell; with no covariates, the spells alone."""
        variables = set(parse(self.formula).variables)
        profiles: Mapping[str, Profile] = self.profiles or ({"": {}} if variables <= {*CLOCK, "spell"} else {})
        if "spell" not in variables:
            return {name or "all": values for name, values in profiles.items()}
        spells = levels_of(sample.rows, "spell")["spell"].to_list()
        found: dict[str, Profile] = {}
        for name, values in profiles.items():
            by_spell = {f"{name}, spell {spell}".removeprefix(", "): {**values, "spell": spell} for spell in spells}
            found |= {name: values} if "spell" in values else by_spell
        return found
