"""A run is held against the last published one."""

import pytest

from sojourn.schemas.errors import DataError
from support.commands import invoke
from support.project import Project


@pytest.fixture
def project(tmp_path):
    return Project.published(tmp_path)


def said(project):
    return [text for (text,) in project.rows("SELECT message FROM meta.warnings WHERE step = 'compare'")]


def test_a_delivery_that_lost_half_its_people_is_warned_of_and_an_edit_is_not(project):
    project.edit('id = "id"', 'id = "id"\nwhere = "z < 0.8"')
    project.run()
    assert said(project) == []
    before = project.value("SELECT count(*) FROM persons")
    project.write_panel(people=30)
    told = []
    project.run(notify=told.append)
    [warning] = said(project)
    assert told == [f"Warning: {warning}"]
    assert f"people went from {before} to" in warning and "[guard] counts" in warning


def test_counts_past_the_limit_are_refused_until_accepted(project, capsys):
    project.add("[guard]\ncounts = 0.2")
    project.write_panel(people=66)
    project.run()
    project.write_panel(people=33)
    before, command = project.warehouse.read_bytes(), ("run", project.study, "--direct")
    error = invoke(capsys, *command, status=2).err
    assert "people went from 66 to 33 (-50.0%); [guard] counts allows 20%" in error and "--accept" in error
    assert project.warehouse.read_bytes() == before
    assert "Accepted against run 2" in invoke(capsys, *command, "--accept").out
    assert project.run().computed == ()


def test_estimates_move_in_the_last_runs_standard_errors(project):
    [(old, error)] = project.rows("SELECT estimate, std_error FROM results.coefficients WHERE term = 'x'")
    header, *rows = (line.split(",") for line in project.panel.read_text().splitlines())
    # Halving a covariate doubles its coefficient, and moves nothing else.
    halved = [header, *([person, str(int(x) / 2), *rest] for person, x, *rest in rows)]
    project.panel.write_text("\n".join(map(",".join, halved)))
    moved = abs(old) / error
    project.add(f"[guard]\nestimates = {moved * 0.99}")
    with pytest.raises(DataError, match=rf"x in the model large went from .* \({moved:.2f} standard errors") as refusal:
        project.run()
    assert len(str(refusal.value).splitlines()) == 3
    project.edit(str(moved * 0.99), str(moved * 1.01))
    project.run()
    # An edited model is another model.
    project.edit(str(moved * 1.01), "0")
    project.edit('formula = "x"', 'formula = "x + z"')
    project.run()
    project.write_panel(people=50)
    with pytest.raises(DataError, match=r"survival of all at .* in the model table"):
        project.run()
