"""What reading the source leaves behind, besides `raw.source` and `raw.labels`."""

from pydantic import BaseModel, ConfigDict


class Count(BaseModel):
    """One line of `meta.accounting`: how many of something went where."""

    model_config = ConfigDict(defer_build=True)

    step: str
    unit: str
    outcome: str
    n: int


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
