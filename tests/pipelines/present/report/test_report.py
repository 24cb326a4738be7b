import base64
import io
from functools import cache
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import polars as pl
import pytest
from matplotlib.figure import Figure
from matplotlib.image import imread

from sojourn.pipelines.present.report import figures, hazards, report, survival
from sojourn.pipelines.present.report.catalogue import all_charts, families
from sojourn.pipelines.present.report.subject import Subject
from sojourn.warehouse import Warehouse
from support.commands import invoke, sojourn
from support.shown import AWKWARD, JOBS, crowded, jobs


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.links, self.figures, self.text = set(), [], {}, ""
        self.feed(path.read_text("utf-8"))

    def handle_starttag(self, tag, attributes):
        given = dict(attributes)
        self.tags.add(tag)
        self.links += [given[key] for key in ("src", "href") if key in given]
        if tag == "img":
            svg = ElementTree.fromstring(base64.b64decode(given["src"].partition(",")[2]))
            self.figures[given["alt"]] = [node.text for node in svg.iter("{http://www.w3.org/2000/svg}text")]

    def handle_data(self, data):
        self.text += data


@cache
def page():
    return Page(report(jobs()))


@pytest.fixture
def subject():
    with Warehouse(jobs()) as warehouse:
        yield Subject(warehouse)


def drawn(subject, name):
    caption = next(chart for chart in all_charts(subject) if chart.name == name).draw(figure := Figure())
    return figure.axes, caption


def test_the_page_is_whole_and_needs_no_network():
    assert all(link.startswith(("data:", "#")) for link in page().links)
    assert jobs().with_name("jobs.html").exists()
    assert {title for name, title in figures(jobs()).items() if not name.startswith("spells.")} == set(page().figures)
    assert {"State shares over time", "exit: odds ratios", "spells: sample and fitted hazards"} < set(page().figures)
    assert JOBS.strip() in page().text and "not a finite number" in page().text


def test_users_text_is_neither_html_nor_mathematics():
    assert not {"script", "i"} & page().tags
    assert f"3: {AWKWARD}" in page().figures["State shares over time"]
    assert {AWKWARD, "_men"} < set(page().figures["exit: fitted curves"])


def test_a_thousand_states_and_no_model(tmp_path):
    sojourn("report", crowded(), "-o", tmp_path / "page.html")
    found = Page(tmp_path / "page.html")
    assert "993 other states" in found.figures["State shares over time"]
    assert "The weighted share" in found.text and "Seams between interviews" in found.text
    assert (tmp_path / "page.html").stat().st_size < 1_500_000


def test_the_fit_figure_has_the_models_own_rows(subject):
    model = subject.models["exit"]
    points, _, sampled = hazards.fit_points(subject, [model])
    assert not sampled and points["n"].sum() == model.row["n_rows"]
    # A logit with period dummies fits the number of events in each period exactly.
    events = points.group_by("time").agg((pl.col("sample", "fitted 0") * pl.col("n")).sum())
    assert events["sample"].sum() == pytest.approx(model.row["n_events"])
    np.testing.assert_allclose(events["fitted 0"], events["sample"], atol=1e-5)


def test_model_c_passes_through_each_spells_sample_hazards(subject):
    points, _, _ = hazards.fit_points(subject, families(subject)["spells"])
    assert points["n"].sum() == subject.models["spells.C"].row["n_rows"]
    np.testing.assert_allclose(points["fitted 2"], points["sample"], atol=1e-6)


def test_past_a_size_rows_are_sampled_but_sample_hazards_stay_exact(subject, monkeypatch):
    whole, _, _ = hazards.fit_points(subject, [subject.models["exit"]])
    monkeypatch.setattr(hazards, "_CELLS", 400)
    monkeypatch.setattr(hazards, "_POINTS", 12)
    monkeypatch.setattr(survival, "_MOST_SPELLS", 400)
    part, _, sampled = hazards.fit_points(subject, [subject.models["exit"]])
    assert sampled and part.select("time", "n", "sample").equals(whole.select("time", "n", "sample"))
    np.testing.assert_allclose(part["fitted 0"], whole["fitted 0"], atol=0.03)
    monkeypatch.setattr(hazards, "_ROWS", 400)
    assert all("people, drawn at random" in drawn(subject, name)[1] for name in ("survival", "exit:fit"))


def test_survival_and_numbers_at_risk_are_those_of_the_spells(subject):
    (curves, counts), _ = drawn(subject, "table:survival")
    stored = subject.rows("SELECT survival FROM results.life_table WHERE stratum = '0' ORDER BY period")
    assert list(curves.lines[0].get_ydata()) == [1, *(row[0] for row in stored)]
    for cell in counts.texts:
        time, female = cell.get_position()
        at_risk = (
            f"SELECT count(*) FROM spells WHERE left_censored = 0 AND female = {female} AND duration >= {time or 1}"
        )
        assert cell.get_text() == f"{subject.rows(at_risk)[0][0]:,}"


def test_sample_hazards_are_weighted():
    with Warehouse(crowded()) as warehouse:
        expected = warehouse.rows(
            """SELECT weighted_avg(event, weight) FROM person_spell_period
            WHERE state = '0' AND left_censored = 0 AND episode = 1 GROUP BY period ORDER BY period"""
        )
        panels, _ = drawn(Subject(warehouse), "hazards")
    np.testing.assert_allclose(panels[0].lines[0].get_ydata(), [row[0] for row in expected])


def test_plot_saves_each_format(tmp_path, capsys):
    sojourn("plot", jobs(), "exit:coefficients", cwd=tmp_path)
    assert imread(io.BytesIO((tmp_path / "exit-coefficients.png").read_bytes())).shape[1] == 1440
    for name, start in (("a.svg", b"<?xml"), ("a.PDF", b"%PDF")):
        invoke(capsys, "plot", jobs(), "states", "-o", tmp_path / name)
        assert (tmp_path / name).read_bytes().startswith(start)
    assert "moves:probabilities" in invoke(capsys, "plot", jobs()).out


def test_refusals_write_nothing(tmp_path, capsys):
    for arguments, message in [
        (["plot", jobs(), "stats", "-o", tmp_path / "a.png"], "Did you mean 'states'?"),
        (["plot", jobs(), "states", "-o", tmp_path / "a.jpg"], ".png, .svg or .pdf"),
        (["plot", crowded(), "attrition", "-o", tmp_path / "a.png"], "observed at every wave"),
        (["report", jobs(), "-o", tmp_path / "a.toml"], "must end in .html"),
        (["report", jobs(), "-o", tmp_path / "absent" / "a.html"], "cannot write in the folder"),
    ]:
        assert message in invoke(capsys, *arguments, status=2).err
    assert not list(tmp_path.iterdir())
