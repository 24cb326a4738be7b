"""What a new user writes, rightly or wrongly, and what they are told."""

import re

import polars as pl
import pytest

from sojourn.models.core.formula import parse
from sojourn.models.registry import parse_spec
from sojourn.pipelines import run
from sojourn.schemas.errors import DataError, StudyError
from sojourn.schemas.study import Study
from sojourn.schemas.study.panel import Panel
from sojourn.transforms import derive_tables


def states_of(codes, states, **source):
    frame = pl.DataFrame({"id": range(len(codes)), "s1": codes, "s2": codes})
    tables = derive_tables(frame, source={"id": "id", **source}, panel={"state": "s{wave}", "states": states})
    return tables["spells"]["state"].to_list()


@pytest.mark.parametrize("kind", [int, float, str])
def test_a_range_of_codes_includes_its_ends_and_yields_to_missing(kind):
    states = {"work": [1, {"min": 100, "max": 9999}], "out": {"max": 0}}
    found = states_of([kind(code) for code in (1, 100, 9999, 0, -3, -9, 999)], states, missing=[-9, 999])
    assert found == ["work", "work", "work", "out", "out"]


def test_a_code_outside_every_range_is_refused():
    with pytest.raises(DataError, match="the value 99 "):
        states_of([100, 99], {"work": {"min": 100}})


@pytest.mark.parametrize(
    ("states", "told"),
    [
        ({"a": [1], "b": ["1"]}, "code 1 to both 'a' and 'b'"),
        ({"a": {"min": 100}, "b": [200]}, "code 200 to both 'a' and 'b'"),
        ({"a": {"min": 1, "max": 5}, "b": {"min": 5}}, "code 5 to both"),
        ({"a": {"max": 5}, "b": {"max": 3}}, "code 3 to both"),
        ({"a": {}}, "needs `min`, `max` or both"),
        ({"a": {"min": 2, "max": 1}}, "`min` above its `max`"),
        ({"a": {"minn": 2}}, "Did you mean 'min'"),
        ({"a": [[1, 2]]}, "a code, or a range"),
    ],
)
def test_faulty_codes_are_told_in_one_line(states, told):
    with pytest.raises(StudyError, match=told) as caught:
        Panel.parse({"state": "s{wave}", "states": states}, "panel")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("name", "text", "told"),
    [
        ("panel.csv", "id,emp1\n1,2\n", "`sojourn init panel.csv`"),
        ("study.toml", '[source]\npath = "C:\\Users\\me.csv"\n', "/ in place of \\"),
        ("study.toml", "[source]\npath = panel.csv\n", "Text goes in quotes.\n  path = panel.csv"),
        ("study.toml", "[source]\npath = [\n", "not valid TOML"),
    ],
)
def test_a_file_that_is_not_toml(tmp_path, name, text, told):
    (tmp_path / name).write_text(text)
    with pytest.raises(StudyError, match=re.escape(told)):
        Study.load(tmp_path / name)


def test_a_law_given_as_the_kind():
    with pytest.raises(StudyError, match='Write kind = "parametric" and distribution = "weibull"'):
        parse_spec({"kind": "Weibull"})


@pytest.mark.parametrize("formula", ["(a + b)^2", "(a + np.log(b) + (c))**2", "a*b + b:c", "a:b*b", "I(a*a) + {a**2}"])
def test_true_crossings_and_powers_are_read(formula):
    assert {"a"} <= set(parse(formula).variables)


def test_a_state_without_its_quotes(tmp_path):
    (tmp_path / "panel.csv").write_text("s1,s2,s3\nin,out,in\n")
    model = '[models.m]\nkind = "life_table"\nwhere = "state = jobless"'
    (tmp_path / "study.toml").write_text(f'source.path = "panel.csv"\npanel.state = "s{{wave}}"\n{model}')
    with pytest.raises(StudyError, match="Text goes in single quotes"):
        run(tmp_path / "study.toml", direct=True)
