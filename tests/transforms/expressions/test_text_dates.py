"""Text that spells dates is ordered and counted as dates, and other text is left alone."""

import polars as pl
import pytest

from sojourn.schemas.errors import RefusalError
from support.panels import tables_of, wide

FRAME = wide(
    "aa",
    "aa",
    left_on=["25/03/2019", "02/11/2021"],
    closed=["05/06/2020"] * 2,
    iso=["2020-01-01", "2021-11-03"],
    month=["2019-06", "2019-12"],
    band=["10-12", "1-4"],
    d1=["25/03/2019"] * 2,
    d2=["01/04/2019", "01/03/2019"],
)


def test_dates_as_text():
    expected = {
        "left_on <= closed": [1, 0],
        "iso - left_on": [282, 1],
        "coalesce(trim(left_on), closed) BETWEEN '01/01/2019' AND '2019-12-31'": [1, 0],
        "year(least(left_on, closed))": [2019, 2020],
        "iso < '15/06/2020'": [1, 0],
        "row_number() OVER (ORDER BY left_on)": [1, 2],
        "substr(left_on, 1, 2) = '25' AND left_on < iso": [1, 0],
        "month >= '2019-07'": [0, 1],
        "band < '10'": [0, 1],
    }
    fixed = {f"x{at}": text for at, text in enumerate(expected)}
    persons = tables_of(FRAME, covariates={"fixed": fixed})["persons"]
    assert {text: persons[name].to_list() for name, text in fixed.items()} == expected


def test_a_series_of_dates():
    tables = tables_of(FRAME, series={"d": "d{wave}"}, covariates={"varying": {"days": "d - lag(d) OVER person"}})
    assert tables["person_wave"].filter(pl.col("wave") == 2)["days"].to_list() == [7, -24]


def test_a_spelling_in_doubt_is_refused():
    with pytest.raises(RefusalError, match=r"fixed\.x \(closed\).*date_format"):
        tables_of(FRAME, covariates={"fixed": {"x": "closed < iso"}})
