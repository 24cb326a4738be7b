from datetime import date

import duckdb
import pytest

from sojourn.schemas.errors import DataError, StudyError
from sojourn.transforms.expressions.dates import date_sql

CON = duckdb.connect()
DATES = (date(2020, 4, 3), date(2020, 12, 31))


def dates(start, end, date_format=None):
    relation = f"(SELECT {start} AS a, {end} AS b)"
    expressions = date_sql(CON, relation, ["a", "b"], date_format, "[episodes]")
    return CON.execute(f"SELECT {', '.join(expressions)} FROM {relation}").fetchone()


@pytest.mark.parametrize(
    ("start", "end"),
    [
        ("2020-04-03", "2020-12-31"),
        ("2020-04-03T23:30:00-05:00", "2020-12-31 00:00"),
        ("2020/04/03", "2020/12/31"),
        ("03/04/2020", "31/12/2020"),
        ("4/3/2020", "12/31/2020 1:05 PM"),
        ("03.04.2020", "31.12.2020"),
        ("3 Apr 2020", "31 Dec 2020"),
        ("03apr2020", "31DEC2020"),
        ("April 3, 2020", "December 31, 2020"),
    ],
)
def test_one_spelling_is_found_from_all_values(start, end):
    assert dates(repr(start), repr(end)) == DATES


@pytest.mark.parametrize(
    ("start", "end", "date_format"),
    [
        ("'03/04/20'", "'31/12/20'", "%d/%m/%y"),
        (20200403, 20201231, "%Y%m%d"),
        (43924, 44196, "excel"),
        (22008, 22280, "stata"),
        ("DATE '2020-04-03'", "TIMESTAMP '2020-12-31 10:00:00'", None),
    ],
)
def test_a_given_spelling_and_typed_dates(start, end, date_format):
    assert dates(start, end, date_format) == DATES


def test_months_numbers_and_empty_columns():
    assert dates("'2020-04'", "NULL::BIGINT") == (date(2020, 4, 1), None)
    assert dates(3, "'4'") == (3, 4)
    assert dates("'01/01/2020'", "'02/02/2020'") == (date(2020, 1, 1), date(2020, 2, 2))


@pytest.mark.parametrize(
    ("start", "end", "message"),
    [
        ("03/04/2020", "05/06/2020", r"'03/04/2020' may be 2020-04-03 or 2020-03-04.*\[source\] date_format"),
        ("03/04/20", "31/12/20", "'03/04/20' is not a date"),
        ("2020-01-31", "2020-02-30", "'2020-02-30' is not a date spelled %Y-%m-%d"),
        ("13/01/2020", "01/13/2020", "'01/13/2020' is not a date"),
        ("2020-01-31", "infinity", "'infinity' is not a date"),
    ],
)
def test_dates_in_doubt_are_refused(start, end, message):
    with pytest.raises(DataError, match=message):
        dates(repr(start), repr(end))


def test_a_faulty_format_is_the_studys_fault():
    with pytest.raises(StudyError, match="date_format"):
        dates("'2020-01-31'", "'2020-01-31'", "%Q")


def test_a_year_of_two_digits_is_not_far_in_the_future():
    assert dates("'09/01/65'", "'06/30/05'", "%m/%d/%y") == (date(1965, 9, 1), date(2005, 6, 30))
    soon = date.today().year % 100 + 5
    with pytest.raises(DataError, match="four digits"):
        dates(f"'09/01/{soon}'", f"'09/01/{soon + 1}'", "%m/%d/%y")
