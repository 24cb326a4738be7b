"""The manual's example of a new kind, as it is printed."""

import re
import sys
from pathlib import Path
from types import ModuleType

import polars as pl
import pytest

import sojourn as sj
from sojourn.models.core.traits import Traits
from sojourn.models.registry import KINDS


def test_a_kind_takes_one_module_and_one_line(monkeypatch):
    page = (Path(__file__).parents[2] / "docs" / "architecture.md").read_text()
    module = ModuleType("sojourn.models.kinds.exponential")
    monkeypatch.setitem(sys.modules, module.__name__, module)
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], vars(module))
    monkeypatch.setitem(KINDS, "exponential", Traits("Exponential", "hazard ratio"))
    spells = pl.DataFrame({"duration": [1, 3, 2, 6], "event": [1, 1, 0, 1], "x": [0, 0, 1, 1], "w": [1, 1, 2, 2]})
    fit = sj.fit(spells, kind="exponential", formula="x", weight="w")
    # The rates are 2 / 4 and 1 / 8.
    assert fit.estimates == pytest.approx({"Intercept": -0.693147, "x": -1.386294}, abs=1e-6)
    assert fit.summary["variance"] == "cluster" and re.search(r"hazard ratio\n.*\n.* 0\.250", repr(fit))
