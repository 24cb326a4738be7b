"""The study file."""

import re
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from sojourn.schemas.errors import StudyError
from sojourn.schemas.outline import TIMED_ROWS, StudyLayout
from sojourn.schemas.study.analysis import OwnCheck, OwnTable
from sojourn.schemas.study.covariates import Covariates
from sojourn.schemas.study.design import Design
from sojourn.schemas.study.durations import Durations
from sojourn.schemas.study.episodes import Episodes
from sojourn.schemas.study.file import read_toml
from sojourn.schemas.study.guard import Guard
from sojourn.schemas.study.panel import Panel
from sojourn.schemas.study.periods import Periods
from sojourn.schemas.study.presentation import Report, Wording
from sojourn.schemas.study.recurrence import Recurrence
from sojourn.schemas.study.schedule import Schedule
from sojourn.schemas.study.section import Expr, OneOrMore, Section, or_type
from sojourn.schemas.study.series import Series, is_series
from sojourn.schemas.study.source import Source
from sojourn.schemas.study.spells import Spells
from sojourn.schemas.study.storage import Keeping
from sojourn.schemas.study.variables import OWN_WINDOWS, Lookup, refuse_clashes


class Study(Section):
    """A whole study. Each table under `models` is checked by its kind, in `sojourn.models`."""

    name: str = "study"
    """Names the warehouse, `<name>.duckdb`. Left out, it is the study file's own name."""
    source: Source = Field(default_factory=Source)
    """The files to read, and what a row of them is."""
    series: dict[str, Series] = Field(default_factory=dict)
    """In a wide file, a name for each series, which expressions can then use."""
    groups: dict[str, OneOrMore[Expr]] = Field(default_factory=dict)
    """For each group, such as a household, the expressions that its members share at a wave."""
    links: dict[str, Lookup] = Field(default_factory=dict)
    """For each link, how to find another person at the same wave, or a row of another file."""
    derive: dict[str, Expr] = Field(default_factory=dict)
    """Variables with a value for each person at each wave. Each may use those above it."""
    panel: Panel | None = None
    """The state at each wave, in a wide or long file."""
    durations: Durations | None = None
    """The columns of a file with a row for each spell."""
    episodes: Episodes | None = None
    """The columns of a file of dated stays or events."""
    periods: Periods | None = None
    """The columns of a file with a row for each period at risk."""
    covariates: Covariates = Field(default_factory=Covariates)
    """What the derived tables carry along, for models to use."""
    spells: Spells = Field(default_factory=Spells)
    """How waves are cut into spells."""
    recurrence: Recurrence = Field(default_factory=Recurrence)
    """The times since the last event and until the next."""
    design: Design = Field(default_factory=Design)
    """Weights, strata, PSUs and replicate weights, for every model."""
    guard: Guard = Field(default_factory=Guard)
    """How far a run may move from the last published one."""
    schedule: Schedule | None = None
    """When `sojourn serve` runs the study, and whom it tells of a failure."""
    storage: Keeping = Field(default_factory=Keeping)
    """Where the derived tables are kept."""
    labels: dict[str, Annotated[Wording, or_type("string")]] = Field(default_factory=dict)
    """What each covariate or term, and each of its codes, is called in tables and figures."""
    report: Report = Field(default_factory=Report)
    """What the report, plots and tables may show."""
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)
    """The models, each under its name."""
    tables: dict[str, OwnTable] = Field(default_factory=dict)
    """Your own queries, each stored as `analysis.<name>`."""
    checks: dict[str, OwnCheck] = Field(default_factory=dict)
    """Your own queries that should find no row."""

    _file: Path | None = PrivateAttr(None)
    _text: str = PrivateAttr("")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        file = Path(path).absolute()
        try:
            text, tables = read_toml(file)
            study = cls.parse({"name": file.stem, **tables})
        except StudyError as error:
            raise StudyError(f"{path}: {error}") from None
        if not study.source.path:
            raise StudyError(f"{path}: [source] path: this key is required")
        study._file, study._text = file, text
        return study

    @property
    def file(self) -> Path | None:
        return self._file

    @property
    def folder(self) -> Path:
        """What the study's paths are relative to."""
        return self._file.parent if self._file else Path.cwd()

    @property
    def text(self) -> str:
        return self._text or self.model_dump_json(exclude_defaults=True, indent=2)

    @property
    def default_warehouse(self) -> Path:
        return self.folder / f"{self.name}.duckdb"

    @property
    def layout(self) -> StudyLayout:
        """The source's layout; a wide file with a reported question and no waves is a cross-section."""
        return "cross_section" if self.source.layout == "wide" and self.panel is None else self.source.layout

    def series_named(self, given: Series) -> Series:
        """The series that a name stands for; anything else as it is."""
        by_case = {name.casefold(): series for name, series in self.series.items()}
        return by_case.get(given.strip().casefold(), given) if isinstance(given, str) else given

    @field_validator("name")
    @classmethod
    def _usable_as_file_name(cls, name: str) -> str:
        if not name.strip(". ") or re.search(r"[/\\\x00-\x1f]", name):
            raise ValueError("it names the warehouse file, so it must not be empty or hold a slash")
        return name

    @model_validator(mode="after")
    def _variables_fit(self) -> Self:
        for table in ("series", "groups", "links", "derive"):
            if getattr(self, table) and self.layout not in (("wide",) if table == "series" else ("wide", "long")):
                instead = " In a long file, each column is one already" if self.layout == "long" else ""
                raise ValueError(f"[{table}] does not apply to the {self.layout} layout.{instead}")
        for name, series in self.series.items():
            if not is_series(series):
                raise ValueError(
                    f'[series] {name}: {series!r} should name a column for each wave, as "emp{{wave}}" does'
                )
        for name, keys in self.groups.items():
            if not keys:
                raise ValueError(f"[groups] {name}: a group needs a key")
        refuse_clashes({"series": self.series, "derive": self.derive}, {"wave": "the calendar's wave"})
        refuse_clashes({"groups": self.groups}, dict.fromkeys(OWN_WINDOWS, "a window over one person's waves"))
        for table in ("links", "tables", "checks"):
            refuse_clashes({table: getattr(self, table)}, {})
        return self

    @model_validator(mode="after")
    def _fits_layout(self) -> Self:
        layout, panel = self.layout, self.panel or Panel()
        for section in ("durations", "episodes", "periods"):
            if (getattr(self, section) is None) == (layout == section):
                raise ValueError(f'the table [{section}] and [source] layout = "{section}" go together')
        if layout == "cross_section" and self.recurrence.reported is None:
            raise ValueError("a wide file needs [panel] with `state` or `event`, or else [recurrence] reported")
        if layout in ("wide", "long") and panel.state is None and panel.event is None:
            raise ValueError("[panel] needs `state` or `event`")
        if (layout == "long") != (panel.wave is not None):
            raise ValueError('[panel] wave and [source] layout = "long" go together')
        if layout in TIMED_ROWS and not self.source.id:
            raise ValueError(f"[source] id is required in the {layout} layout, where a person has several rows")
        if self.recurrence.reported is not None and layout not in ("wide", "cross_section"):
            raise ValueError("[recurrence] reported needs a file with a row for each person (the wide layout)")
        if layout == "episodes" and panel.model_fields_set - {"states", "seam_every", "seam_start"}:
            raise ValueError("with episodes, [panel] takes only `states`, `seam_every` and `seam_start`")
        if layout in ("durations", "periods") and self.panel is not None:
            raise ValueError(f"[panel] does not apply to the {layout} layout")
        if layout in ("durations", "periods", "cross_section"):
            unused = self.spells.model_dump(exclude_defaults=True)
            if unused:
                raise ValueError(f"[spells] {next(iter(unused))} applies only to panels and episodes")
            if self.design.weight_at == "end":
                raise ValueError(
                    "[design] weight_at applies only to panels and episodes; here a row has its own weight"
                )
            if self.recurrence.at is not None:
                raise ValueError("[recurrence] at applies only to panels and episodes")
        if layout == "cross_section" and self.covariates.varying:
            raise ValueError("[covariates] varying needs waves; a cross-section has none")
        return self
