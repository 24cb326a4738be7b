"""Values and names that are probably not meant are read as meant, or named; their innocent twins are not."""

from datetime import date

import polars as pl
import pytest

from sojourn.schemas.errors import RefusalError
from sojourn.transforms.staging.doubts import odd_codes
from support.panels import tables_of, wide


@pytest.mark.parametrize(
    ("values", "odd"),
    [
        ([-9, 1, 2], [-9]),
        ([-5, -1, 0, 20, 60], [-5, -1]),
        ([8, 12, 18, 98, 99], [98, 99]),
        ([18, 90, 99, 999], [999]),
        ([62, 80, 99], []),
        ([-2, -1, 0, 1, 2], []),
        ([-1, 1], []),
        ([-12, -9, 3], []),
    ],
)
def test_codes_that_stand_apart(values, odd):
    assert odd_codes(values) == odd


def test_undeclared_codes_and_twins_are_named_unless_the_study_has_seen_to_them():
    frame = wide("12", "21", "11", school=[8, 12, 99], sex=["Male", "male", "f"], x1=[1, 2, -8], x2=[1, 2, 3])
    frame = frame.with_columns(s2=pl.Series(["2", "1", "-9"]))
    covariates = {"fixed": {"long": "school > 10", "man": "sex = 'male'"}, "varying": ["x{wave}"]}
    said = " ".join(tables_of(frame, covariates=covariates).derived.warnings)
    assert all(words in said for words in ("state: -9", "school holds 99", "'Male' and 'male'", "varying.x holds -8"))
    covariates["fixed"] = {"long": "nullif(school, 99) > 10", "man": "lower(sex) = 'male'"}
    missing = {"s{wave}": [-9], "x{wave}": []}
    assert tables_of(frame, source={"missing": missing}, covariates=covariates).derived.warnings == []


def test_codes_that_storage_changed():
    frame = pl.DataFrame({"id": "1", "s1": [1], "s2": "01", "s3": "2A", "x": pl.Series([1.1], dtype=pl.Float32)})
    tables = tables_of(frame, covariates={"fixed": {"farm": "x = 1.1"}})
    assert tables["spells"].select("state", "farm").rows() == [("1", 1), ("2A", 1)]


def test_ids_that_a_spreadsheet_rounded():
    assert "rounded" in tables_of(wide("a", "a", id=["1.23457E+11", "1e+05"])).derived.warnings[0]
    assert tables_of(wide("a", id=["1e+05"])).derived.warnings == []
    with pytest.raises(RefusalError, match=r"repeated.*rounded"):
        tables_of(wide("a", "a", id=["1.23457E+11"] * 2))


def test_a_word_among_numbers_is_named_by_the_expression_that_it_breaks():
    with pytest.raises(RefusalError, match="age is text, since it holds 'declined'"):
        tables_of(wide("a", "a", age=["38", "declined"]), covariates={"fixed": {"old": "age > 40"}})


@pytest.mark.parametrize(
    ("waves", "calendar"), [(["00", "02", "96", "98"], [1996, 1998, 2000, 2002]), (["00", "12", "60", "96"], None)]
)
def test_years_of_two_digits(waves, calendar):
    tables = tables_of(wide("aabb", waves=waves, x96=[5]), covariates={"varying": ["x{wave}"]})
    assert tables.derived.outline.calendar == (calendar or [0, 12, 60, 96])
    assert tables["person_wave"]["x"].sum() == 5


@pytest.mark.parametrize(
    ("waves", "words"),
    [
        ([1, 2, "_3", 4], "s_3"),
        ([1, 2, 3, " 4"], "s 4"),
        ([1, 2, 3, 5, 6, 7], "no column for wave 4"),
        ([1, 2, 3, 5, 7, 9], None),
        ([1, 2, "_1", "_2", "_3"], None),
    ],
)
def test_members_that_a_series_misses(waves, words):
    warnings = tables_of(wide("a" * len(waves), waves=waves)).derived.warnings
    assert [words in warning for warning in warnings] == ([True] if words else [])


@pytest.mark.parametrize(
    ("waves", "calendar"),
    [
        (["2019-12", "2020-01"], [24239, 24240]),
        ([date(2020, 1, 31), date(2020, 2, 29)], [24240, 24241]),
        (["15/06/2019", "15/06/2020"], [2019, 2020]),
        (["2019Q4", "2020q1"], [8079, 8080]),
    ],
)
def test_waves_that_are_dates(waves, calendar):
    frame = pl.DataFrame({"id": "1", "t": waves, "s": 1})
    tables = tables_of(frame, source={"layout": "long"}, panel={"wave": "t", "state": "s"})
    assert tables.derived.outline.calendar == calendar


@pytest.mark.parametrize(("starts", "warned"), [([23011, 23042, 23070, 23376], 1), ([24000, 24010, 24100, 24200], 0)])
def test_counts_of_days_that_could_be_months(starts, warned):
    frame = pl.DataFrame({"id": list("abcd"), "a": starts, "s": 1})
    tables = tables_of(frame, source={"layout": "episodes"}, episodes={"start": "a", "end": "a + 20", "state": "s"})
    assert sum("date_format" in warning for warning in tables.derived.warnings) == warned
