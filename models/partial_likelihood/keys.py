"""The keys that every model fitted by partial likelihood has."""

import re
from collections.abc import Sequence
from typing import Literal

from pydantic import Field

from sojourn.models.core.formula import parse
from sojourn.models.core.profiles import check_profile
from sojourn.models.core.spec import WithFormula
from sojourn.models.partial_likelihood.fitting import BASELINE
from sojourn.schemas.errors import StudyError
from sojourn.schemas.study.section import OneOrMore

_NO_INTERCEPT = re.compile(r"(^|[+(])\s*0\s*($|[+)])|-\s*1\s*($|[+)])")


class WithBaseline(WithFormula):
    ties: Literal["efron", "breslow"] = "efron"
    """The partial likelihood's rule for events at one time."""
    strata: OneOrMore[str] = Field(default_factory=list)
    """Columns. Each combination of their values has a baseline of its own."""

    def covariates(self) -> list[str]:
        return list(dict.fromkeys(self.strata))

    def with_intercept(self) -> str:
        """The baseline is an intercept whatever the formula says, so factors are always coded against a level."""
        return f"{self.formula} + 1" if _NO_INTERCEPT.search(self.formula) else self.formula

    def check_profiles(self, supplied: Sequence[str] = (), *, paths: bool = True) -> None:
        if BASELINE in self.profiles:
            raise StudyError(f"profiles: {BASELINE!r} is the name of the baseline's own curves. Choose another.")
        for name, values in self.profiles.items():
            check_profile(name, values, parse(self.formula).variables, supplied, paths=paths)
            for key in self.strata:
                if isinstance(values.get(key), list):
                    raise StudyError(f"profiles.{name}: {key!r} picks a stratum, so it takes one value, not a path.")
