"""A small study in a folder of its own, for tests of runs and warehouses."""

import random
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import duckdb

from sojourn import pipelines
from sojourn.warehouse import Warehouse

STUDY = """name = "jobs"

[source]
path = "panel.csv"
id = "id"

[panel]
state = "s{wave}"

[covariates]
fixed = ["x", "z"]

[spells]
first_spell = "fresh"

[models.small]
kind = "discrete"
formula = "1"

[models.large]
kind = "discrete"
formula = "x"
compare = "small"

[models.table]
kind = "life_table"
"""

# A model that fails: nobody moves from a state to itself.
NO_EVENTS = """[models.none]
kind = "discrete"
formula = "x"
where = "state = 'a'"
to = "a"
"""

ANALYST = """
CREATE TABLE notes AS SELECT 'mine' AS note;
CREATE SCHEMA team;
CREATE TABLE team.codes AS SELECT 7 AS code;
CREATE TABLE results.chosen AS SELECT 'large' AS model;
CREATE VIEW long_spells AS FROM spells WHERE duration > 1;
CREATE MACRO twice(n) AS 2 * n;
"""


@cache
def _first_run():
    with tempfile.TemporaryDirectory() as folder:
        return Project(Path(folder)).run().warehouse.read_bytes()


class Project:
    def __init__(self, folder):
        folder.mkdir(exist_ok=True)
        self.folder = folder
        self.study, self.panel = folder / "study.toml", folder / "panel.csv"
        self.warehouse, self.work = folder / "jobs.duckdb", folder / ".jobs.duckdb.work"
        self.study.write_text(STUDY)
        self.write_panel()

    @classmethod
    def published(cls, folder):
        """As after its first run, which is made once for all tests."""
        project = cls(folder)
        project.warehouse.write_bytes(_first_run())
        return project

    def write_panel(self, people=60, waves=5):
        """A simulated panel. More people or more waves leave the earlier cells as they were."""
        lines = [",".join(["id", "x", "z", *(f"s{wave}" for wave in range(1, waves + 1))])]
        for person in range(1, people + 1):
            draw = random.Random(person)
            covariates = [person % 2, round(draw.random(), 3)]
            lines.append(",".join(map(str, [person, *covariates, *(draw.choice("aab") for _ in range(waves))])))
        self.panel.write_text("\n".join(lines) + "\n")

    def edit(self, old, new):
        text = self.study.read_text()
        assert old in text
        self.study.write_text(text.replace(old, new))

    def add(self, text):
        self.study.write_text(f"{self.study.read_text()}\n{text}\n")

    def run(self, **options):
        return pipelines.run(self.study, direct=True, **options)

    def rows(self, query):
        with Warehouse(self.warehouse) as warehouse:
            return warehouse.rows(query)

    def value(self, query):
        [(value,)] = self.rows(query)
        return value

    def write(self, sql):
        """What an analyst does in a DuckDB client."""
        with duckdb.connect(self.warehouse) as con:
            con.execute(sql)

    @contextmanager
    def client(self, sql, read_only=False):
        """Another process that runs this, holds the warehouse open, and is killed at the end."""
        program = (
            f"import duckdb, sys; con = duckdb.connect(sys.argv[1], read_only={read_only})\n"
            "for sql in sys.stdin: print(con.execute(sql).fetchall(), flush=True)"
        )
        command = [sys.executable, "-c", program, self.warehouse]
        with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as process:

            def ask(sql):
                print(sql, file=process.stdin, flush=True)
                return process.stdout.readline().strip()

            try:
                assert ask(sql)
                yield ask
            finally:
                process.kill()

    def has_analysts_work(self):
        query = "SELECT note, twice(code), model, (SELECT count(*) > 0 FROM long_spells)"
        return self.rows(f"{query} FROM notes, team.codes, results.chosen") == [("mine", 14, "large", True)]

    def contents(self, warehouse=None):
        """Every table that describes the latest run, in its stored order."""
        with Warehouse(warehouse or self.warehouse) as found:
            tables = [table for table in found.tables() if table.schema in ("raw", "main", "results")]
            return {table.label: found.rows(f"FROM {table.sql}") for table in tables}

    def leftovers(self):
        """Files that a finished run should not leave."""
        beside = {path.name for path in self.folder.iterdir()} - {"study.toml", "panel.csv", "jobs.duckdb"}
        inside = {path.name for path in self.work.rglob("*")} - {"lock", "stamp", "journal"}
        return sorted((beside - {self.work.name}) | inside)
