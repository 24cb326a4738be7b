"""Rules that hold for the whole source."""

import re
from collections import Counter
from pathlib import Path

PARTS = ("schemas", "transforms", "models", "warehouse", "pipelines")


def test_a_class_name_is_used_once():
    files = (file for part in PARTS for file in (Path(__file__).parents[1] / part).rglob("*.py"))
    names = Counter(name for file in files for name in re.findall(r"^class (\w+)", file.read_text("utf-8"), re.M))
    assert [name for name, n in names.items() if n > 1] == []
