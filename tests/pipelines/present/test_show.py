import io
import math
import re
import subprocess
import sys
from dataclasses import replace

import pytest
from rich.console import Console

from sojourn.pipelines.present.blocks import Grid, Line, markdown, print_blocks
from sojourn.pipelines.present.comparison import side_by_side
from sojourn.pipelines.present.estimates import brief, details
from sojourn.pipelines.present.numbers import number, p_value, percent
from sojourn.pipelines.present.results import Coefficient, Model, load_models
from sojourn.pipelines.present.terminal import summary, summary_markdown
from sojourn.warehouse import Warehouse
from support.commands import invoke, sojourn
from support.shown import AWKWARD, crowded, jobs


def console(width=80):
    return Console(file=io.StringIO(), width=width)


def cells(text, first):
    """The cells of the first table row that begins with this one."""
    rows = (re.split(r"\s{2,}", line.strip()) for line in text.splitlines())
    return next(row for row in rows if row[0] == first)


def stored(model, term):
    with Warehouse(jobs()) as warehouse:
        return warehouse.records("FROM results.coefficients WHERE model = ? AND term = ?", [model, term])[0]


def test_summary_has_the_sample_each_model_and_what_to_type_next():
    summary(jobs(), out := console(), "my study.toml")
    text = out.file.getvalue()
    with Warehouse(jobs()) as warehouse:
        spells, gaps = warehouse.rows("SELECT count(*), count_if(censor_reason = 'gap') FROM spells")[0]
        dropped = warehouse.rows("SELECT n_dropped FROM results.models WHERE model = 'exit'")[0][0]
    flowing = " ".join(text.split())
    assert f"400 people, {spells:,} spells" in text
    assert f"{gaps} censored (gap)" in flowing
    assert f"Rows left out: {dropped} with a missing covariate" in flowing
    assert cells(text, "female")[1] == f"{stored('exit', 'female')['estimate']:.3f}"
    assert re.match(r"\d+ terms, from", cells(text, "C(period)")[1])
    assert "Failed: np.log(female): not a finite number" in text
    assert "sojourn report 'my study.toml'" in text


def test_summary_stays_short_with_a_thousand_states_and_no_model():
    assert len(summary_markdown(crowded()).splitlines()) < 30


def test_summary_loads_no_frame_library():
    code = f"""
import sys
from sojourn.pipelines.present.terminal import summary
summary({str(jobs())!r})
assert not {{"polars", "pandas", "numpy", "pyarrow", "matplotlib"}} & set(sys.modules)"""
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


def test_a_model_in_full_has_ratios_for_contrasts_alone(capsys):
    text, female = invoke(capsys, "show", jobs(), "exit").out, stored("exit", "female")
    assert cells(text, "term")[-1] == "odds ratio"
    assert cells(text, "female")[-1] == f"{math.exp(female['estimate']):.3f}"
    assert len(cells(text, "C(period)[1]")) == len(cells(text, "female")) - 1
    assert re.search(r"Against small: Wald chi-square", text)


@pytest.mark.parametrize(
    ("kind", "spec", "ratio", "effects", "others"),
    [
        (
            "discrete",
            '{"link": "cloglog", "formula": "C(p) * x"}',
            "hazard ratio",
            ["C(p)[T.2]", "C(p)[1]:x"],
            ["C(p)[1]"],
        ),
        ("parametric", '{"distribution": "weibull", "formula": "x"}', "time ratio", ["x"], ["Intercept", "log_shape"]),
        ("parametric", '{"distribution": "weibull", "form": "ph", "formula": "x"}', "hazard ratio", ["x"], []),
        ("markov", '{"formula": "wed"}', "hazard ratio", ["wed->single:wed"], ["wed->single", "single->wed"]),
        ("rates", "{}", None, [], ["all_event"]),
    ],
)
def test_what_an_exponentiated_term_means(kind, spec, ratio, effects, others):
    model = Model("m", {"kind": kind, "spec": spec})
    assert model.ratio == ratio
    assert [term for term in effects + others if model.is_effect(Coefficient(term, *[None] * 7))] == effects


def test_side_by_side_lines_up_terms_and_warns_of_scales():
    text = sojourn("show", jobs().with_name("study.toml"), "exit", "weibull", "broken").stdout
    both = [stored(model, "female") for model in ("exit", "weibull")]
    expected = [
        text for c in both for text in (number(c["estimate"]), number(c["std_error"]), number(c["statistic"], 2))
    ]
    assert cells(text, "female")[1:] == expected
    assert len(cells(text, "log_shape")) == 4
    assert "different scales" in text and "different rows" in text and "Failed: broken" in text


def test_side_by_side_breaks_into_tables_that_fit():
    with Warehouse(jobs()) as warehouse:
        models = [load_models(warehouse)[name] for name in ("small", "exit", "weibull", "since")]
    grids = [block for block in side_by_side(models, True, 80) if isinstance(block, Grid) and block.groups]
    assert [[title for title, _ in grid.groups[1:]] for grid in grids] == [["small", "exit"], ["weibull", "since"]]


def test_a_name_may_be_a_taxonomy_a_life_table_or_a_table(capsys):
    assert cells(invoke(capsys, "show", jobs(), "spells").out, "spells.C")[:3] == ["spells.C", "spells.B", "Wald"]
    assert "at risk" in cells(invoke(capsys, "show", jobs(), "table").out, "stratum")
    assert cells(invoke(capsys, "show", jobs(), "main.spells").out, "event")[1] == "INTEGER"
    assert cells(invoke(capsys, "show", jobs()).out, "persons")[1] == "400"
    assert "meta.runs" in invoke(capsys, "show", crowded(), "--all").out
    assert "Did you mean 'weibull'?" in invoke(capsys, "show", jobs(), "weibul", status=2).err


def test_users_text_stays_text_and_no_digit_is_cut():
    blocks = [Line(f"{AWKWARD} :smile:", "heading"), Grid(["a", "b"], [["\x1b[2J|" + "x" * 60, "1,234.567"]])]
    print_blocks(blocks, out := console(width=40))
    assert f"{AWKWARD} :smile:" in out.file.getvalue()
    assert f"\\x1b[2J|{'x' * 60}  1,234.567" in out.file.getvalue()
    assert r"### =\[b\]&lt;i>$1\_$2" in markdown(blocks) and r"2J\|x" in markdown(blocks)


def test_small_and_large_numbers_keep_their_digits():
    shown = [number(value) for value in (0, -0.0004, 2.5e-7, 0.1234, 12345.678, 3e12, None)]
    assert shown == ["0.000", "-0.00040", "2.50e-07", "0.123", "12,345.68", "3.00e+12", "-"]
    assert (p_value(1e-9), percent(1, 10**6), percent(10**6 - 1, 10**6)) == ("<0.001", "<0.1%", ">99.9%")


@pytest.mark.parametrize("page", [brief, details])
def test_a_left_truncated_model_shows_its_shortcuts_once_beside_its_estimates(page):
    with Warehouse(jobs()) as warehouse:
        model = next(model for model in load_models(warehouse).values() if model.name == "exit")
    model = replace(model, row=model.row | {"kind": "left_truncated"})
    model.statistics |= {"if_dropped[female]": 0.25, "if_new[female]": None}
    rows = [row for block in page(model) if isinstance(block, Grid) for row in block.rows]
    assert ["female", number(stored("exit", "female")["estimate"], 3), "0.250", "-"] in rows
    assert not any(row[0] == "if dropped" for row in rows)
