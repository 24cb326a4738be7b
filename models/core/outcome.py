"""The guard against a model that takes its own outcome as an input."""

import re
from collections.abc import Mapping

import numpy as np
import polars as pl

from sojourn.models.core.spec import Spec
from sojourn.models.core.table import Readable
from sojourn.schemas.errors import StudyError, listing
from sojourn.schemas.outline import Outline
from sojourn.schemas.sql import all_of, conditions, identifier, mentioned

# The age at a spell's end, less its duration, is the age at its start.
_BACK_TO_THE_START = re.compile(r"-\s*duration\b", re.IGNORECASE)
# The columns that are added to a model's rows as it is fitted.
_WORKING = re.compile(
    "_(w|n|to|row|unit|wave|person|spell|entry|lower|upper|start|stop|stratum|time|age|share|shared|given|before|after"
    "|next|width|origin|choice|left|later|first|left_censored|absorbing|attrition|last_seen|selected|unsure|under_way)"
)


def refuse_as_input(spec: Spec, outcomes: Mapping[str, str]) -> None:
    """In the formula, or in any key behind `Spec.covariates` or `Spec.expressions`."""
    for name in (*spec.variables(), *spec.covariates()):
        if _WORKING.fullmatch(name) or (name == "exit" and spec.reads_exit()):
            raise StudyError(f"the model has a column {name!r} of its own. Rename the covariate under [covariates].")
    for name in spec.variables():
        if name in outcomes:
            raise StudyError(f"formula: {name!r} is the outcome. {outcomes[name]}")
    in_sql = [mentioned(_BACK_TO_THE_START.sub("", sql), outcomes) for sql in spec.expressions().values()]
    for name in (name for names in (spec.covariates(), *in_sql) for name in names if name in outcomes):
        given = spec.model_dump(exclude_defaults=True, exclude={"where", "formula", "profiles", "compare", "to"})
        keys = [key for key, value in given.items() if re.search(rf"\b{name}\b", str(value), re.IGNORECASE)]
        raise StudyError(f"{', '.join(keys)}: {name!r} is the outcome. {outcomes[name]}")


def refuse_as_filter(spec: Spec, table: Readable, outcomes: Mapping[str, str]) -> list[str]:
    """`where` may read the outcome only to leave out rows with no time at risk, or to set a landmark, which warns."""
    parts, warnings = conditions(spec.where or ""), []
    length = next((name for name in ("duration", "time") if name in outcomes and name in table.columns), None)
    for part in parts:
        for name in mentioned(part, [name for name in outcomes if name in table.columns])[:1]:
            select = {
                "_kept": f"coalesce(CAST(({part}\n) AS BOOLEAN), false)",
                "_end": identifier(length or "person_no"),
            }
            select["_entry"] = identifier("entry") if "entry" in table.columns else "0"
            others = all_of(other for other in parts if other is not part)
            found = pl.concat(table.shards(select, others).map(_ends))
            lost = found.filter(~pl.col("_kept"))
            if lost.is_empty() or (length and not lost["at_risk"].any()):
                continue
            last, kept = lost["last"].to_numpy().max(), found.filter("_kept")["first"].to_numpy()
            if not (
                spec.allows_landmark() and length and name in (length, "lower") and last < kept.min(initial=np.inf)
            ):
                raise StudyError(f"where: {name!r} is the outcome, and rows chosen by it are biased. {outcomes[name]}")
            warnings.append(f"`where` reads {name}: the results are for spells that outlast {last:g}.")
    return warnings


def looking_ahead(spec: Spec, outline: Outline) -> list[str]:
    """A warning of the covariates in any key that were worked out from later waves."""
    in_sql = (mentioned(sql, outline.looking_ahead) for sql in (*spec.expressions().values(), spec.where or ""))
    used = {*spec.variables(), *spec.covariates(), *(name for names in in_sql for name in names)}
    if not (names := [name for name in outline.looking_ahead if name in used]):
        return []
    return [
        f"{listing(names)} look{'s' * (len(names) == 1)} ahead, through lead or OVER life, and so may reflect the "
        "event and not explain it. In [derive], OVER person sees only the waves so far."
    ]


def _ends(frame: pl.DataFrame) -> pl.DataFrame:
    end = pl.col("_end").cast(pl.Float64)
    return frame.group_by("_kept").agg(first=end.min(), last=end.max(), at_risk=(end > pl.col("_entry")).any())
