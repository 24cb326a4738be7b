"""`[tables]` and `[checks]`: the analyst's own queries."""

from pathlib import Path
from typing import Literal, Self

from pydantic import model_validator

from sojourn.schemas.errors import StudyError
from sojourn.schemas.study.section import Section

ANALYSIS = "analysis"


class OwnTable(Section):
    sql: str | None = None
    """One `SELECT`. Any other statement is refused before the source is read."""
    file: str | None = None
    """In place of `sql`, the file that holds it."""
    description: str | None = None
    """The table's comment, or what the check demands."""

    @model_validator(mode="after")
    def _one_query(self) -> Self:
        if (self.sql is None) == (self.file is None):
            raise ValueError("give the query as `sql`, or the `file` that holds it")
        return self

    def query(self, folder: Path, place: str) -> str:
        if self.file is None:
            return self.sql or ""
        try:
            content = (folder / self.file).read_bytes()
            return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        except OSError as error:
            raise StudyError(f"{place} file: cannot read {self.file}: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise StudyError(f"{place} file: {self.file} is not in UTF-8. Save it so.") from None


class OwnCheck(OwnTable):
    """Each row that the query gives is a violation."""

    severity: Literal["error", "warn"] = "error"
    """Whether a row that is found refuses the run, or only warns."""
