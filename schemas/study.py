"""The study file."""

import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

from pydantic import Field, PrivateAttr, field_validator, model_validator

from sojourn.schemas.codes import StateCode, refuse_shared
from sojourn.schemas.errors import StudyError
from sojourn.schemas.section import Code, Expr, OneOrMore, Section, State
from sojourn.schemas.series import Series, is_series
from sojourn.schemas.source import Source


class Present(Section):
    columns: Series
    min: float | None = None
    max: float | None = None


class EventCodes(Section):
    yes: OneOrMore[Code] = Field([1, "yes", "true"])
    no: OneOrMore[Code] = Field([0, "no", "false"])


class Panel(Section):
    state: Series | None = None
    event: Series | None = None
    wave: Expr | None = None
    states: dict[str, OneOrMore[StateCode]] | None = None
    event_codes: EventCodes | None = None
    present: Present | None = None
    seam_every: int | None = Field(None, ge=1)
    seam_start: int | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.state is not None and self.event is not None:
            raise ValueError("give `state` or `event`, not both")
        if self.event is not None and self.states is not None:
            raise ValueError("`states` recodes `state`. For `event`, write event_codes = { yes = [1], no = [5] }")
        if self.event is None and self.event_codes is not None:
            raise ValueError("`event_codes` needs `event`")
        refuse_shared(self.states or {})
        return self


class Durations(Section):
    duration: Expr | None = None
    event: Expr | None = None
    lower: Expr | None = None
    upper: Expr | None = None
    entry: Expr | None = None
    state: Expr | None = None
    next_state: Expr | None = None
    left_censored: Expr | None = None
    spell: Expr | None = None
    periods: bool = True

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        given = {key for key in ("duration", "event", "lower", "upper") if getattr(self, key) is not None}
        if given not in ({"duration", "event"}, {"lower", "upper"}):
            raise ValueError('give `duration` and `event` (event = "1" if none is censored), or `lower` and `upper`')
        return self


class Episodes(Section):
    start: Expr
    end: Expr
    state: Expr
    unit: Literal["day", "week", "month", "quarter", "year"] = "month"
    priority: list[State] | None = None
    until: Expr | None = None


class Varying(Section):
    columns: Series
    lag: int = Field(0, ge=0)
    fill: Code | None = None


class Covariates(Section):
    fixed: dict[str, Expr] = Field(default_factory=dict)
    varying: dict[str, Varying] = Field(default_factory=dict)

    @field_validator("fixed", mode="before")
    @classmethod
    def _named_after_columns(cls, given: Any) -> Any:
        return {str(name): name for name in given} if isinstance(given, list) else given

    @field_validator("varying", mode="before")
    @classmethod
    def _in_full(cls, given: Any) -> Any:
        if isinstance(given, list):
            given = {str(name).replace("{wave}", "").strip("_."): name for name in given}
        if not isinstance(given, Mapping):
            return given
        return {
            name: value
            if isinstance(value, Mapping) and {"columns", "lag", "fill"} & set(value)
            else {"columns": value}
            for name, value in given.items()
        }


class Spells(Section):
    first_spell: Literal["left_censored", "fresh"] = "left_censored"
    elapsed: Expr | None = None
    bridge: int = Field(0, ge=0)
    absorbing: OneOrMore[State] = Field(default_factory=list)
    last_period: Literal["drop", "keep"] = "drop"
    attrition: Literal["censor", "exit"] = "censor"


class Reported(Section):
    """A recurrence time from a survey question: a bracket, an exact time, or a year and an interview date."""

    direction: Literal["backward", "forward"] = "backward"
    lower: Expr | None = None
    upper: Expr | None = None
    time: Expr | None = None
    event: Expr | None = None
    year: Expr | None = None
    month: Expr | None = None
    interview: Expr | None = None
    state: Expr | None = None
    prior_events: Expr | None = None

    @model_validator(mode="after")
    def _one_form(self) -> Self:
        keys = ("lower", "upper", "time", "event", "year", "month", "interview")
        given = {key for key in keys if getattr(self, key) is not None} - {"event"}
        if given not in ({"lower", "upper"}, {"time"}, {"year", "interview"}, {"year", "month", "interview"}):
            raise ValueError("give `lower` and `upper`, or `time`, or `year` and `interview` (with `month`, if asked)")
        return self


class Recurrence(Section):
    at: OneOrMore[int] | None = Field(None, min_length=1)
    horizon: float | None = Field(None, gt=0)
    reported: Reported | None = None


class Design(Section):
    weight: Series | None = None
    strata: Expr | None = None
    psu: Expr | None = None
    lonely_psu: Literal["refuse", "certainty", "adjust", "average"] = "refuse"
    replicates: Series | None = None
    method: Literal["fay", "brr", "jackknife", "bootstrap", "sdr"] | None = None
    fay: float | None = Field(None, ge=0, lt=1)
    scale: OneOrMore[float] | None = None
    df: int | None = Field(None, ge=1)

    @field_validator("weight", mode="before")
    @classmethod
    def _constant_weight(cls, given: Any) -> Any:
        return str(given) if isinstance(given, int | float) else given

    @model_validator(mode="after")
    def _replicates_described(self) -> Self:
        if self.replicates is None:
            if (self.method, self.fay, self.scale) != (None, None, None):
                raise ValueError("`method`, `fay` and `scale` describe `replicates`, which is not given")
            return self
        if self.weight is None:
            raise ValueError("`replicates` needs the full-sample `weight`")
        if is_series(self.weight):
            raise ValueError("`replicates` holds one set of weights a person, so `weight` cannot vary by wave")
        if (self.method, self.fay, self.scale) == (None, None, None):
            raise ValueError(
                "say how the replicates were made: fay = 0.5, or `method` (brr, jackknife, bootstrap, sdr)"
            )
        if self.method is not None and (self.method == "fay") != (self.fay is not None):
            raise ValueError('`fay`, the perturbation factor, goes with method = "fay" and no other')
        if self.scale is not None and min(self.scale, default=-1) < 0:
            raise ValueError("`scale` must not be negative")
        return self


class Schedule(Section):
    cron: str
    timezone: str = "UTC"


class Study(Section):
    """A whole study. Each table under `models` is checked by its kind, in `sojourn.models`."""

    name: str = "study"
    source: Source = Field(default_factory=Source)
    panel: Panel | None = None
    durations: Durations | None = None
    episodes: Episodes | None = None
    covariates: Covariates = Field(default_factory=Covariates)
    spells: Spells = Field(default_factory=Spells)
    recurrence: Recurrence = Field(default_factory=Recurrence)
    design: Design = Field(default_factory=Design)
    schedule: Schedule | None = None
    models: dict[str, dict[str, Any]] = Field(default_factory=dict)

    _file: Path | None = PrivateAttr(None)
    _text: str = PrivateAttr("")

    @classmethod
    def load(cls, path: str | Path) -> Self:
        file = Path(path).absolute()
        try:
            text = _decode(file.read_bytes())
            study = cls.parse({"name": file.stem, **tomllib.loads(text)})
        except OSError as error:
            raise StudyError(f"{path}: cannot read the study file: {error.strerror}.") from None
        except UnicodeDecodeError:
            raise StudyError(f"{path}: not a study file in UTF-8. `sojourn init FILE` writes one.") from None
        except tomllib.TOMLDecodeError as error:
            raise StudyError(f"{path}: {_toml_fault(error, text, file)}") from None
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
    def layout(self) -> Literal["wide", "long", "episodes", "durations", "cross_section"]:
        """The source's layout; a wide file with a reported question and no waves is a cross-section."""
        return "cross_section" if self.source.layout == "wide" and self.panel is None else self.source.layout

    @field_validator("name")
    @classmethod
    def _usable_as_file_name(cls, name: str) -> str:
        if not name.strip(". ") or re.search(r"[/\\\x00-\x1f]", name):
            raise ValueError("it names the warehouse file, so it must not be empty or hold a slash")
        return name

    @model_validator(mode="after")
    def _fits_layout(self) -> Self:
        layout, panel = self.layout, self.panel or Panel()
        for section in ("durations", "episodes"):
            if (getattr(self, section) is None) == (layout == section):
                raise ValueError(f'the table [{section}] and [source] layout = "{section}" go together')
        if layout == "cross_section" and self.recurrence.reported is None:
            raise ValueError("a wide file needs [panel] with `state` or `event`, or else [recurrence] reported")
        if layout in ("wide", "long") and panel.state is None and panel.event is None:
            raise ValueError("[panel] needs `state` or `event`")
        if (layout == "long") != (panel.wave is not None):
            raise ValueError('[panel] wave and [source] layout = "long" go together')
        if layout in ("long", "episodes") and not self.source.id:
            raise ValueError(f"[source] id is required in the {layout} layout, where a person has several rows")
        if self.recurrence.reported is not None and layout not in ("wide", "cross_section"):
            raise ValueError("[recurrence] reported needs a file with a row for each person (the wide layout)")
        if layout == "episodes" and panel.model_fields_set - {"states", "seam_every", "seam_start"}:
            raise ValueError("with episodes, [panel] takes only `states`, `seam_every` and `seam_start`")
        if layout == "durations" and self.panel is not None:
            raise ValueError("[panel] does not apply to the durations layout")
        if layout in ("durations", "cross_section"):
            unused = self.spells.model_dump(exclude_defaults=True)
            if unused:
                raise ValueError(f"[spells] {next(iter(unused))} applies only to panels and episodes")
            if self.recurrence.at is not None:
                raise ValueError("[recurrence] at applies only to panels and episodes")
        if layout == "cross_section" and self.covariates.varying:
            raise ValueError("[covariates] varying needs waves; a cross-section has none")
        return self


def _toml_fault(error: tomllib.TOMLDecodeError, text: str, file: Path) -> str:
    if file.suffix.casefold() != ".toml" and "[source]" not in text:
        return f"not a study file, as it is not valid TOML. If it is data, `sojourn init {file.name}` writes a study."
    at = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(at[1]) - 1].strip() if at else ""
    mend = ""
    if re.search(r'"[^"]*\\', line):
        mend = " Write a path with / in place of \\, or put it in single quotes."
    elif "Invalid value" in str(error):
        mend = " Text goes in quotes."
    shown = "".join(character if character.isprintable() else " " for character in line[:200])
    return f"not valid TOML: {error}.{mend}" + (f"\n  {shown}" if shown else "")


def _decode(content: bytes) -> str:
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
