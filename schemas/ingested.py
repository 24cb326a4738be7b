"""What reading the source leaves behind, besides `raw.source` and `raw.labels`."""

from collections.abc import Collection, Sequence

from pydantic import BaseModel, ConfigDict

# How `meta.accounting` marks an outcome whose rows are in no table.
LEFT_OUT = "left out"


class Count(BaseModel):
    """One line of `meta.accounting`: how many of something went where."""

    model_config = ConfigDict(defer_build=True)

    step: str
    unit: str
    outcome: str
    n: int

    @property
    def category(self) -> str:
        """An outcome is stored as `category` or as `category: reason`."""
        return self.outcome.partition(":")[0]

    @property
    def left_out(self) -> bool:
        return self.category == LEFT_OUT


class SourceFile(BaseModel):
    """A data file that was read. The stacked files' rows are in `raw.source` in this order."""

    model_config = ConfigDict(defer_build=True)

    path: str
    format: str
    n_rows: int
    joined: bool = False


class ColumnChoice(BaseModel):
    """The columns of a file for which it matters whether a study mentions them: to what is stored, or warned of."""

    model_config = ConfigDict(defer_build=True)

    # All of the file's columns, in order.
    names: list[str]
    delicate: list[str]
    mentioned: list[str]


class Ingested(BaseModel):
    model_config = ConfigDict(defer_build=True)

    files: list[SourceFile] = []
    counts: list[Count] = []
    warnings: list[str] = []
    choices: list[ColumnChoice] = []

    def note_choice(self, names: Sequence[str], delicate: Collection[str], used: Collection[str]) -> None:
        if delicate:
            mentioned = sorted(name for name in delicate if name in used)
            self.choices.append(ColumnChoice(names=list(names), delicate=sorted(delicate), mentioned=mentioned))
