"""A step's files, tables and models as Prefect assets, and as a graph for Prefect's pages."""

import re
from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

from prefect.assets import Asset, AssetProperties

from sojourn.pipelines.steps.keys import digest
from sojourn.pipelines.steps.state import Step

# Prefect limits what one event may name, and a graph of more is not read.
_MOST_FILES = 20
_LONGEST_KEY = 400


def asset(warehouse: Path, name: str | Path) -> Asset:
    """`file:///data/panel.csv` for a file, and `duckdb:///data/jobs.duckdb/main/spells` for a table or a model."""
    if isinstance(name, Path):
        key = "file://" + _escaped(name.absolute().as_posix())
    else:
        key = "duckdb://" + _escaped(f"{warehouse.as_posix()}/{name.replace('.', '/', 1)}")
    if len(key) > _LONGEST_KEY:
        key = f"{key[:_LONGEST_KEY]}~{digest(key)}"
    return Asset(key=key, properties=AssetProperties(name=_label(name)))


def inputs(step: Step) -> list[str | Path]:
    """Many files stand as their folders."""
    files = [name for name in step.reads if isinstance(name, Path)]
    if len(files) <= _MOST_FILES:
        return list(step.reads)
    folders = list(dict.fromkeys(file.parent for file in files))[:_MOST_FILES]
    return [*folders, *(name for name in step.reads if isinstance(name, str))]


def graph(steps: Iterable[Step]) -> str:
    """Markdown with a Mermaid chart. Prefect's own page of assets is only in Prefect Cloud."""
    nodes: dict[str | Path, str] = {}

    def node(name: str | Path) -> str:
        label = re.sub(r"[^\w. -]", lambda found: f"#{ord(found[0])};", _label(name))
        return nodes.setdefault(name, f'n{len(nodes)}["{label}"]')

    lines = []
    for number, step in enumerate(steps):
        reads, makes = (" & ".join(map(node, names)) for names in (inputs(step), step.makes))
        if reads and makes:
            # Many tables on both sides would be a thicket of arrows.
            many = len(step.reads) > 1 and len(step.makes) > 1
            lines.append(" --> ".join([reads, *[f"s{number}(({step.name.split()[0]}))"] * many, makes]))
    return "\n".join(["```mermaid", "flowchart LR", *lines, "```"])


def _label(name: str | Path) -> str:
    return name.name if isinstance(name, Path) else name


def _escaped(path: str) -> str:
    """Prefect forbids spaces, brackets and even the percent sign in a key."""
    return "/" + quote(path).replace("%", "~").lstrip("/")
