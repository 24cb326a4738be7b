"""What reading the source leaves behind, besides `raw.source` and `raw.labels`."""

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
    def left_out(self) -> bool:
        return self.outcome.partition(":")[0] == LEFT_OUT


class SourceFile(BaseModel):
    """A data file that was read. The stacked files' rows are in `raw.source` in this order."""

    model_config = ConfigDict(defer_build=True)

    path: str
    format: str
    n_rows: int
    joined: bool = False


class Ingested(BaseModel):
    model_config = ConfigDict(defer_build=True)

    files: list[SourceFile] = []
    counts: list[Count] = []
    warnings: list[str] = []
