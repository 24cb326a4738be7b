"""Covariates, their codes and a formula's terms, by the names that readers know."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Self

from sojourn.warehouse.labels import Label, Labels
from sojourn.warehouse.reading import Warehouse

# A colon outside brackets joins the factors of an interaction.
_FACTORS = re.compile(r"(?:`[^`]*`|\[.*?\](?=:|$)|\([^()]*\)|[^:])+")
_FACTOR = re.compile(r"(?P<code>.*?)(?:\[(?:T\.)?(?P<level>.*)\])?", re.DOTALL)
_NAME = r"`[^`]+`|(?<![\w.'\"])[^\W\d][\w.]*(?![\w(='\"])"
_BARE = re.compile(rf"C\(({_NAME})(?:,.*)?\)|({_NAME})")
_WORDS = re.compile(rf" ?\*\* ?([23])\b(?!\.)|{_NAME}")
_POWERS = {"2": "²", "3": "³"}
_TIMES = " \N{MULTIPLICATION SIGN} "


@dataclass(frozen=True)
class Names:
    labels: Mapping[str, Label] = field(default_factory=dict)

    @classmethod
    def of(cls, warehouse: Warehouse) -> Self:
        """Covariates that share a label keep their names beside it."""
        found = Labels(warehouse).derived
        uses = Counter(label.text for label in found.values() if label.text)
        twins = {
            name: Label(f"{x.text} ({name})", x.values) for name, x in found.items() if x.text and uses[x.text] > 1
        }
        return cls(found | twins)

    def variable(self, name: str) -> str:
        name = name.strip("`")
        return self.labels.get(name, Label()).text or name

    def level(self, name: str, code: str) -> str:
        code = re.sub(r"^(-?\d+)\.0$", r"\1", code)
        return self.labels.get(name.strip("`"), Label()).values.get(code, code)

    def state(self, code: str, column: str = "state") -> str:
        """States that share a label keep their codes beside it."""
        values = self.labels.get(column, Label()).values
        label = values.get(code, code)
        return f"{label} ({code})" if code in values and list(values.values()).count(label) > 1 else label

    def worded(self, term: str) -> str:
        """`Education: Primary` for `C(educ)[T.1]`."""
        if term in self.labels:
            return self.variable(term)
        return _TIMES.join(map(self._factor, _FACTORS.findall(term)))

    def labelled(self, term: str) -> str:
        """In words if some label applies, and otherwise as it is stored."""
        worded = self.worded(term)
        return term if worded == Names().worded(term) else worded

    def _factor(self, factor: str) -> str:
        parts = _FACTOR.fullmatch(factor)
        assert parts is not None
        code, level = parts["code"], parts["level"]
        if bare := _BARE.fullmatch(code):
            name = bare[1] or bare[2]
            return self.variable(name) + ("" if level is None else f": {self.level(name, level)}")
        code = re.sub(r"\bnp\.", "", re.sub(r"^I\((.*)\)$", r"\1", code))
        code = _WORDS.sub(lambda word: _POWERS.get(word[1]) or self.variable(word[0]), code)
        return code + ("" if level is None else f": {level}")
