"""The survey design of data frames."""

from collections.abc import Mapping

import polars as pl

from sojourn.models.core.survey import Survey
from sojourn.schemas.errors import DataError, listing
from sojourn.schemas.study.design import Design
from sojourn.schemas.study.series import find_column, resolve
from sojourn.schemas.tables.derived import PERIODS


def survey_of_tables(design: Design, frames: Mapping[str, pl.DataFrame], n_replicates: int) -> Survey:
    """Of the derived tables, which have the design's columns under their own names."""
    persons, replicates = frames["persons"], frames.get("replicate_weights")
    if replicates is not None:
        keys, full = (
            (["person_no", "wave"], frames["person_wave"]) if "wave" in replicates else (["person_no"], persons)
        )
        replicates = replicates.join(full.select(*keys, "weight"), keys)
    return _survey(design, persons, replicates, n_replicates)


def survey_of_columns(design: Design, frames: Mapping[str, pl.DataFrame]) -> Survey:
    """`design` names columns of `persons`, or else of the first frame."""
    frame = frames.get("persons", next(iter(frames.values())))
    given = {"stratum": design.strata, "psu": design.psu, "fpc": design.fpc, "frequency": design.frequency}
    columns = {key: frame[find_column(name, frame.columns, "design")] for key, name in given.items() if name}
    if not columns and design.replicates is None:
        return Survey(weighted=design.weight is not None)
    for key, column in columns.items():
        columns[key] = column.cast(pl.String) if key in ("stratum", "psu") else weights(frame, column.name)
    if "frequency" in columns and (columns["frequency"] % 1 != 0).any():
        raise DataError("design: `frequency` counts people, and so must be a whole number. Or give it as `weight`.")
    persons = frame.select("person_no", **{f"design_{key}": column for key, column in columns.items()}).unique()
    if persons["person_no"].is_duplicated().any() or any(column.has_nulls() for column in persons):
        raise DataError("design: each person needs one stratum, one PSU, one `fpc` and one `frequency`.")
    if design.replicates is None:
        return _survey(design, persons, None, 0)
    names = list(resolve(design.replicates, frame.columns, "design").values())
    return _survey(design, persons, _replicates(frame, weights(frame, str(design.weight)), names), len(names))


def weights(frame: pl.DataFrame, name: str) -> pl.Series:
    found = frame[find_column(name, frame.columns, "design")].cast(pl.Float64)
    _require(frame, found.is_finite() & (found >= 0), f"{name!r} is negative or missing")
    return found


def weights_by_wave(design: Design, frames: Mapping[str, pl.DataFrame], survey: Survey) -> bool:
    """Whether a weight changes within a spell that the frames also give whole."""
    if design.weight is None or PERIODS not in frames:
        return False
    periods = frames[PERIODS].select("person_no", "spell", weight=weights(frames[PERIODS], str(design.weight)))
    return survey.waves is not None or periods.n_unique() > periods.n_unique(["person_no", "spell"])


def _replicates(frame: pl.DataFrame, weight: pl.Series, names: list[str]) -> pl.DataFrame:
    columns = {"weight": weight}
    for number, name in enumerate(names, 1):
        # Someone of no weight adds nothing, and may have no replicates.
        column = frame[name].cast(pl.Float64).set(weight == 0, 0.0)
        _require(frame, column.is_finite(), f"{name!r} is missing")
        columns[f"replicate_{number}"] = column
    for keys in (["person_no"], *[["person_no", "wave"]] * ("wave" in frame and "duration" not in frame)):
        found = frame.select(*keys, **columns).unique(maintain_order=True)
        if found.n_unique(keys) == found.height:
            return found
    raise DataError("design: each person needs one set of replicate weights, or one for each `wave`.")


def _require(frame: pl.DataFrame, right: pl.Series, fault: str) -> None:
    if (wrong := ~right.fill_null(False)).any():
        raise DataError(
            f"design: {fault} for person {listing(frame['person_id'].filter(wrong).unique(maintain_order=True))}."
        )


def _survey(design: Design, persons: pl.DataFrame, replicates: pl.DataFrame | None, count: int) -> Survey:
    def read(names: list[str]) -> pl.DataFrame:
        frame = replicates if replicates is not None and names[0] in replicates else persons
        own = ["weight", *["wave"] * ("wave" in frame)] if frame is replicates else []
        return frame.select("person_no", *own, *names)

    return Survey.of(design, read, count)
