"""What set-up files say about a data file. Names are keys in lower case."""

from dataclasses import dataclass, field

from sojourn.schemas.errors import DataError
from sojourn.schemas.limits import MAX_COLUMNS, MAX_LINE_BYTES
from sojourn.schemas.study.section import as_number, code_text

MAX_DECIMALS = 30
SEVERAL_LINES = "a record of several lines, or of several types, cannot be read. Ask for a rectangular extract"


@dataclass(frozen=True)
class Field:
    """A variable in columns `first` to `last`, counted from 1; or, with both None, the next value on the line."""

    name: str
    first: int | None = None
    last: int | None = None
    decimals: int = 0
    is_text: bool = False


@dataclass
class Layout:
    file: str = ""  # the set-up file being parsed, for messages
    fields: dict[str, Field] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    label_sets: dict[str, dict[str, str]] = field(default_factory=dict)
    label_set_of: dict[str, str] = field(default_factory=dict)
    missing: dict[str, list[str | tuple[float, float]]] = field(default_factory=dict)
    divisors: dict[str, float] = field(default_factory=dict)
    record_length: int | None = None
    first_line: int = 1
    inline_line: int | None = None  # where data held in the dictionary itself would begin
    encoding: str | None = None
    not_applied: list[str] = field(default_factory=list)  # the places of statements that would change the data

    def fault(self, line: int, message: str) -> DataError:
        return DataError(f"{self.file}{f', line {line}' if line else ''}: {message}.")

    def begin(self, line: int) -> None:
        """Called at a statement that places columns."""
        if self.fields:
            raise self.fault(line, f"the columns are placed a second time; {SEVERAL_LINES}")

    def add(self, line: int, new: Field) -> None:
        if new.name.casefold() in self.fields:
            raise self.fault(line, f"{new.name} is defined twice")
        if len(self.fields) >= MAX_COLUMNS:
            raise self.fault(line, f"the variables are past the limit of {MAX_COLUMNS:,} columns")
        if new.first is not None and not 1 <= new.first <= (new.last or 0) <= MAX_LINE_BYTES:
            raise self.fault(line, f"{new.name} cannot lie in columns {new.first} to {new.last}")
        if new.decimals > MAX_DECIMALS:
            raise self.fault(line, f"{new.name} cannot have {new.decimals} decimals")
        if self.fields and (new.first is None) == self.is_fixed:
            raise self.fault(line, f"either every variable has its columns or none has, but {new.name} differs")
        self.fields[new.name.casefold()] = new

    @property
    def is_fixed(self) -> bool:
        return next(iter(self.fields.values())).first is not None

    def label_value(self, label_set: str, code: str, label: str) -> None:
        self.label_sets.setdefault(label_set.casefold(), {})[plain_code(code)] = label.strip()

    def assign(self, line: int, words: list[str]) -> None:
        """`x = x / 100` is how some files imply decimals. No other change to the data is made."""
        match [word.casefold() for word in words]:
            case [name, "=", same, "/", divisor] if name == same and 1 <= (as_number(divisor) or 0) <= 10**MAX_DECIMALS:
                self.divisors[name] = self.divisors.get(name, 1) * float(divisor)
            case _:
                self.skip(line)

    def skip(self, line: int) -> None:
        self.not_applied.append(f"{self.file}, line {line}")


def plain_code(code: str) -> str:
    """01 is the code 1."""
    value = as_number(code)
    return code.strip() if value is None else code_text(value)
