"""Runs that are killed, or whose writes fail, at a chosen line of the code that builds, migrates and publishes.

`make torture` runs this file. Each trial is forked from a process that has done the imports.
"""

import argparse
import errno
import gzip
import multiprocessing
import os
import random
import resource
import shutil
import signal
import sys
import tempfile
import time
import tomllib
import traceback
from collections import Counter
from contextlib import ExitStack
from itertools import cycle
from pathlib import Path
from unittest.mock import patch

from sojourn.pipelines.host import versions as installed
from sojourn.schemas.errors import PassingError
from sojourn.schemas.study import Study
from sojourn.warehouse.connection import open_read_only
from sojourn.warehouse.store import versions
from sojourn.warehouse.store.workspace import Workspace
from support.project import ANALYST, Project

# Besides a plain rebuild: a log that an analyst's killed client left, the format before this one, and no warehouse yet.
SCENES = ("rebuild", "log", "migration", "first")
FAULTS = ("kill", "full disk", "kill in a call", "failed write")
WATCHED = ("warehouse/store/", "pipelines/steps/")
WRITES = ("os.rename", "os.mkdir", "os.remove", "os.chmod", "shutil.copyfile")
FIXTURES = Path(__file__).parents[1] / "warehouse" / "store" / "fixtures"
# The fixtures hold 60 people.
OLD, NEW = 60, 62
STUDY = """name = "jobs"
source = { path = "panel.csv", id = "id", layout = "durations" }
durations = { duration = "2 + x", event = "s1 = 'a'" }
models.table.kind = "life_table"
"""
# Done here, these are done before the fork.
installed(), Study.parse(tomllib.loads(STUDY))
COUNTS = """SELECT (SELECT count(*) FROM raw.source), (SELECT count(*) FROM persons),
(SELECT count(DISTINCT person_id) FROM spells), (SELECT count(DISTINCT person_id) FROM person_spell_period),
(SELECT min(n_persons) FROM results.models), (SELECT arg_max(n_rows, run_id) FROM meta.sources),
(SELECT arg_max(n_persons, run_id) FROM history.models)"""
RUNS = """SELECT (SELECT list(run_id ORDER BY run_id) FROM meta.runs WHERE status = 'ok'),
(SELECT list(DISTINCT run_id ORDER BY run_id) FROM history.models)"""


def _unheard(message):
    pass


def unvalidated():
    """pandera would take half of a trial's time, and it writes nothing."""
    return patch("pandera.polars.DataFrameSchema.validate", lambda self, frame, **_: frame)


def strike(fault, draw):
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    elif fault == "kill in a call":  # nothing handles this signal, so it ends the process inside DuckDB too
        signal.setitimer(signal.ITIMER_REAL, draw.uniform(0.00002, 0.004))
    elif fault == "full disk":
        room = draw.choice([0, draw.randrange(2**12), draw.randrange(2**20)])
        resource.setrlimit(resource.RLIMIT_FSIZE, (room, room))
    else:
        once = [OSError(errno.EIO, os.strerror(errno.EIO))]

        def fail(event, arguments):
            if once and (event in WRITES or (event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR))):
                raise once.pop()

        sys.addaudithook(fail)


def suffer(project, scene, fault, point, seed, report):
    """One run, in its own process. With no fault it reports its points: the first two visits to each line."""
    visits, points = Counter(), []

    def on_line(frame, event, _):
        if event == "line":
            visits[line := (frame.f_code.co_filename, frame.f_lineno)] += 1
            if visits[line] <= 2:
                points.append((*line, visits[line]))
                if points[-1] == point:
                    sys.settrace(None)
                    report.send("struck")
                    strike(fault, random.Random(seed))
        return on_line

    def on_call(frame, *_):
        name = frame.f_code.co_filename
        return on_line if (WATCHED[0] in name or WATCHED[1] in name) and not name.endswith("scan.py") else None

    tempfile.tempdir = str(project.folder.parent)
    with unvalidated():
        sys.settrace(on_call)
        try:
            project.run(notify=_unheard)
        except Exception as error:
            report.send(type(error))
        else:
            report.send(points if fault is None else None)


def held(con, scene):
    """The people in the warehouse, once sure that all of it is of one run and the analyst's work is there."""
    [counts], [(published, in_history)] = con.execute(COUNTS).fetchall(), con.execute(RUNS).fetchall()
    assert len(set(counts)) == 1 and published == in_history
    assert scene == "first" or con.execute("SELECT note, twice(code) FROM notes, team.codes").fetchall() == [
        ("mine", 14)
    ]
    return counts[0]


class Rack:
    def __init__(self, folder):
        self.folder, self.context = folder, multiprocessing.get_context("forkserver")
        base = Project(folder / "rebuild")
        base.study.write_text(STUDY)
        base.write_panel(people=OLD, waves=1)
        base.run()
        base.write(ANALYST)
        packages = ("sojourn", "duckdb", "polars", "pyarrow", "pandas", "pandera", "scipy", "numpy", "formulaic")
        loaded = [name for name in sys.modules if name.split(".")[0] in packages and ".flows" not in name]
        self.context.set_forkserver_preload([*loaded, "unittest.mock", __name__])
        for scene in SCENES[1:]:
            shutil.copytree(base.folder, folder / scene)
        older = FIXTURES / f"format{versions.CURRENT - 1}.duckdb.gz"
        (folder / "migration" / "jobs.duckdb").write_bytes(gzip.decompress(older.read_bytes()))
        (folder / "first" / "jobs.duckdb").unlink()
        shutil.rmtree(folder / "first" / base.work.name)
        base.warehouse = folder / "log" / "jobs.duckdb"
        with base.client("CREATE TABLE last_work AS SELECT 42"):
            pass

    def project(self, scene):
        shutil.rmtree(self.folder / "trial", ignore_errors=True)
        project = Project(self.folder / "trial")
        shutil.copytree(self.folder / scene, project.folder, dirs_exist_ok=True)
        project.write_panel(people=NEW, waves=1)
        if scene == "rebuild":  # the copy is as the last run left it, so its tables need not be hashed
            Workspace(project.warehouse).mark_published(1)
        return project

    def fork(self, project, scene, fault=None, point=None, seed=0):
        """What the run reported, and its exit code."""
        ours, theirs = self.context.Pipe(duplex=False)
        process = self.context.Process(target=suffer, args=(project, scene, fault, point, seed, theirs))
        process.start()
        theirs.close()
        said = []
        with ours:
            try:
                while ours.poll(300):
                    said.append(ours.recv())
                process.kill()
                raise AssertionError("the run hangs")
            except EOFError:
                process.join()
        return said, process.exitcode

    def trial(self, scene, fault, point, seed):
        """Whether the fault was struck, and whether the new run then stood."""
        project = self.project(scene)
        before = project.warehouse.read_bytes() if scene == "migration" else None
        with ExitStack() as stack:
            reader = None if scene == "first" else stack.enter_context(open_read_only(project.warehouse))
            said, status = self.fork(project, scene, fault, point, seed)
            assert reader is None or reader.execute(COUNTS).fetchall() == [(OLD,) * 7]
        people = OLD
        if scene != "first" or project.warehouse.exists():
            with open_read_only(project.warehouse) as con:
                people = held(con, scene)
        assert people in (OLD, NEW) and status in (0, -signal.SIGKILL, -signal.SIGALRM)
        if status == 0 and said[-1] is None:
            assert people == NEW, "a run that ends well has published"
        elif status == 0:
            assert people == OLD, "a run that fails has published nothing"
            assert fault != "full disk" or said[-1] is PassingError, said
        # Mostly the next run finds the source that was published, which spares the time of deriving it.
        people = NEW if seed % 10 == 0 else people
        project.write_panel(people=people, waves=1)
        with unvalidated():
            project.run(notify=_unheard)
        with open_read_only(project.warehouse) as con:
            assert held(con, scene) == people
            run_ids, statuses = zip(
                *con.execute("SELECT run_id, status FROM meta.runs ORDER BY 1").fetchall(), strict=True
            )
            assert scene != "log" or con.execute("FROM last_work").fetchall() == [(42,)]
        assert run_ids == tuple(range(1, len(run_ids) + 1)) and set(statuses) <= {"ok", "failed", "interrupted"}
        backups = list(project.folder.glob("jobs.format*"))
        assert bool(backups) == (scene == "migration") and all(file.read_bytes() == before for file in backups)
        assert project.leftovers() == sorted(file.name for file in backups)
        return said[:1] == ["struck"], statuses.count("ok") - (scene != "first") == 2


def torture(folder, trials, seed=1):
    """How many trials of each fault left the old run standing, and how many the new. And the points there were."""
    rack, draw, points = Rack(folder), random.Random(seed), {}
    for scene in SCENES:
        [found], _ = rack.fork(rack.project(scene), scene)
        draw.shuffle(found)
        # What only this scene reaches comes first.
        points[scene] = sorted(found, key=set(points.get("rebuild", ())).__contains__)
    due, tally = {scene: cycle(points[scene]) for scene in SCENES}, Counter()
    for number in range(trials):
        scene, fault = SCENES[number % 4], FAULTS[(number + number // 4) % 4]
        point = next(due[scene])
        try:
            struck, published = rack.trial(scene, fault, point, seed * trials + number)
        except Exception:
            print(f"Trial {number}: {fault} in the scene {scene!r}, at {point}", file=sys.stderr)
            traceback.print_exc()
            tally[fault, "broken"] += 1
            continue
        tally[fault, "missed" if not struck else "new" if published else "old"] += 1
    return tally, len(set().union(*points.values()))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=1)
    asked, start = parser.parse_args(), time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        tally, points = torture(Path(folder), asked.trials, asked.seed)
    if broken := sum(tally[fault, "broken"] for fault in FAULTS):
        sys.exit(f"{broken} of {asked.trials} trials went wrong.")
    print("| fault | the old run stood | the new run stood | point not reached |\n|---|---|---|---|")
    for fault in FAULTS:
        print(f"| {fault} | {tally[fault, 'old']} | {tally[fault, 'new']} | {tally[fault, 'missed']} |")
    seconds = time.perf_counter() - start
    print(f"{asked.trials:,} trials among {points:,} points in {seconds:.0f} s. The warehouse was whole after each.")


if __name__ == "__main__":
    from support import torture as importable  # a forked trial finds its function by this name

    importable.main()
