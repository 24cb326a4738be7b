"""Each target for speed on one machine, as a ratio of whole processes in this run. It takes about four minutes."""

import argparse
import json
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from itertools import accumulate
from pathlib import Path

import duckdb
from measure import PEERS, SOJOURN, Measured, measure, print_table, run_study
from panel import FIXED, study
from pipeline import HERE, require_agreement

EXTRA = 27
ALL = (*FIXED, *(f"x{number}" for number in range(1, EXTRA + 1)))
# Each model adds a term to the one before. Since all have age, none can be fitted to counts of like rows.
NESTED = ("age", "female", "education", "I(spell > 1)", "female:state", "age:state", "female:np.log(period)")


def formula(terms: tuple[str, ...]) -> str:
    return " + ".join(["0 + C(period) + state", *terms])


def nested_study() -> str:
    first, *others = map(formula, accumulate((term,) for term in NESTED))
    names = ["exit", *(f"m{number}" for number in range(2, len(NESTED) + 1))]
    tables = (
        f'[models.{name}]\nkind = "discrete"\nformula = "{text}"\nvariance = "model"\ncompare = "{before}"'
        for name, before, text in zip(names[1:], names, others, strict=False)
    )
    return study(first, more="\n".join(tables))


def written(file: Path, text: str) -> Path:
    file.write_text(text)
    return file


def edited(file: Path) -> Measured:
    """The run after the last model's formula is changed, which must fit that model and do nothing else."""
    file.write_text(file.read_text().replace("np.log(period)", "np.sqrt(period)"))
    run = measure(SOJOURN, "run", file, "--warehouse", file.with_suffix(".duckdb"), "--direct")
    with duckdb.connect(file.with_suffix(".duckdb"), read_only=True) as con:
        done = con.sql("SELECT step FROM meta.steps WHERE run_id = 2 AND NOT reused ORDER BY step").fetchall()
    if done != [(f"fit m{len(NESTED)}",), ("plan",)]:
        raise SystemExit(f"After one formula was edited, these steps were done again: {done}")
    return run


def timed(options: argparse.Namespace, folder: Path) -> dict[str, Measured]:
    narrow, wide = folder / "narrow", folder / "wide"
    for place, extra in ((narrow, 0), (wide, EXTRA)):
        place.mkdir()
        measure(sys.executable, HERE / "panel.py", place / "panel.csv", options.people, 0, extra)
    files = {
        "3 covariates": written(narrow / "main.toml", study(formula(FIXED))),
        "27 more, unused": written(wide / "unused.toml", study(formula(FIXED), fixed=ALL)),
        "30 covariates": written(wide / "all.toml", study(formula(ALL), fixed=ALL)),
        "7 nested models": written(narrow / "nested.toml", nested_study()),
    }
    jobs: dict[str, Callable[[], Measured]] = {
        name: partial(run_study, file, "--direct") for name, file in files.items()
    }
    for place, names in ((narrow, FIXED), (wide, ALL)):
        script = options.peers, HERE / "peers/script.py", place / "panel.csv", "glum", ",".join(names), "model"
        jobs[f"glum, {len(names)} covariates"] = partial(measure, *script)
    # In turns, so that a busy minute slows every job alike.
    rounds = [{name: job() for name, job in jobs.items()} for _ in range(options.repeat)]
    runs = {name: sorted(one[name] for one in rounds)[options.repeat // 2] for name in jobs}
    for name in ("3 covariates", "30 covariates"):
        require_agreement("glum", name, json.loads(runs[f"glum, {name}"].output), files[name].with_suffix(".duckdb"))
    return runs | {"the last of them edited": edited(files["7 nested models"])}


def ratios(runs: dict[str, Measured]) -> Iterator[list[str]]:
    for slower, faster, target in (
        ("glum, 3 covariates", "3 covariates", "at least 1.5"),
        ("27 more, unused", "3 covariates", "at most 1.25"),
        ("glum, 30 covariates", "30 covariates", "at least 2"),
        ("7 nested models", "3 covariates", "at most 3"),
        ("the last of them edited", "7 nested models", "only that model is fitted"),
    ):
        one, other = runs[slower], runs[faster]
        yield [slower, faster, f"{one.seconds / other.seconds:.2f}", f"{one.processor / other.processor:.2f}", target]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100_000)
    parser.add_argument("--peers", default=PEERS, help="a Python with pandas and glum")
    parser.add_argument("--repeat", type=int, default=3, help="runs of each job; the median counts")
    with tempfile.TemporaryDirectory() as folder:
        runs = timed(parser.parse_args(), Path(folder))
    rows = ([name, f"{run.seconds:.1f}", f"{run.processor:.1f}", f"{run.gigabytes:.2f}"] for name, run in runs.items())
    print_table(["job", "seconds", "processor seconds", "peak GB"], rows)
    print()
    print_table(["time of", "over that of", "ratio", "in processor time", "target"], ratios(runs))


if __name__ == "__main__":
    main()
