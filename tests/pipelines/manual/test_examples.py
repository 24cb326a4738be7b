"""The manual's sessions, run as they are printed. The recipes and the cookbook have tests of their own."""

import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
import typer

from sojourn.pipelines.cli import app
from support.commands import invoke
from support.manual import PAGES, ROOT, blocks, fences, text


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fetch(example):
    runpy.run_path(shutil.copy(ROOT / "examples" / example / "fetch.py", Path.cwd()))


def follow(page, capsys):
    """Save each study and run each `$` line. It must print what the page shows, where `...` stands for any lines."""
    for language, code in fences(page):
        if language == "toml":
            Path("study.toml").write_text(code, "utf-8")
        elif language == "console":
            command, _, shown = code.partition("\n")
            arguments = shlex.split(command.removeprefix("$ sojourn "))
            printed = invoke(capsys, *arguments, *["--direct"] * (arguments[0] == "run"))
            parts = [" ".join(part.split()) for part in re.split(r"^\.\.\.$", shown, flags=re.MULTILINE)]
            pattern = ".*".join(map(re.escape, parts))
            assert re.fullmatch(pattern, " ".join((printed.out + printed.err).split())), f"{command}\n{printed.out}"


@pytest.mark.filterwarnings("ignore::sojourn.SojournWarning")
def test_the_tutorial(capsys):
    """R's glm, on periods made by hand from the same file, gives the estimates and errors on the page."""
    exec(re.search(r'python -c "(.*)"', text("tutorial.md"))[1], {})
    follow("tutorial.md", capsys)
    assert Path("table.md").read_text("utf-8").strip() in text("tutorial.md")
    assert text(ROOT / "examples/marriage/study.toml").endswith(Path("study.toml").read_text("utf-8"))

    invoke(capsys, "plot", "study.toml", "single:survival", "-o", "single.svg")
    words = re.findall(r">([^<]+)</text>", Path("single.svg").read_text("utf-8"))
    assert {"Age", "18"} <= set(words) and not {"Duration", "10"} & set(words)

    invoke(capsys, "pull", "study.toml", "spells", "-o", "spells.csv")
    names = {}
    for page in ("reference/warehouse.md", "reference/schemas.md", "how-to/python.md"):
        exec("\n".join(blocks(page, "python")).replace('run("study.toml")', 'run("study.toml", direct=True)'), names)
    assert len(names["spells"]) == 935 and "hazard ratio" in capsys.readouterr().out


def test_the_readmes_study_is_the_tutorials_life_table(capsys):
    fetch("marriage")
    follow("../README.md", capsys)
    assert "444 people, 2,112 rows, 282 events" in invoke(capsys, "run", "study.toml", "--direct").out


def test_the_model_from_stata_or_r(capsys):
    """The page's R code gives the estimates and errors that it shows."""
    fetch("rossi")
    follow("how-to/stata-and-r.md", capsys)
    assert Path("study.duckdb").exists()


def test_every_command_line_parses():
    commands = typer.main.get_command(app).commands
    lines = [
        line
        for page in PAGES
        for code in blocks(page, "sh")
        for line in re.findall(r'^sojourn ((?:[^"\n]|"[^"]*")*)', code, re.MULTILINE)
    ]
    for line in lines:
        name, *arguments = shlex.split(re.sub(r" [<>] \S+$", "", line), comments=True)
        commands[name].make_context(name, arguments)
    assert len(lines) > 30
