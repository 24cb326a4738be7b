"""The tables derived from the source. Their columns follow the study, so they are declared for a `Shape`."""

from dataclasses import dataclass, replace

from sojourn.schemas.tables.declaration import Column, Declaration

DERIVED_TABLES = (
    "persons",
    "person_wave",
    "spells",
    "person_spell_period",
    "backward_recurrence",
    "forward_recurrence",
    "replicate_weights",
)
PERIODS = "person_spell_period"
# Not stored: the periods, with the columns that only their spells have.
PERIODS_OF_SPELLS = "person_spell_period with spells"
OF_SPELLS = ("start_wave", "end_wave", "entry", "duration", "lower", "upper", "censor_reason", "prev_state")
CENSOR_REASONS = ("panel_end", "attrition", "gap", "absorbing")
# The state of a study that has none, and the destination of those who leave the panel.
AT_RISK = "at_risk"
ATTRITION = "attrition"

WEIGHT = Column("weight", "DOUBLE", "The survey weight; by wave, as [design] weight_at says", minimum=0)
DESIGN_STRATUM = Column("design_stratum", "VARCHAR", "The person's stratum in the survey design", nullable=False)
DESIGN_PSU = Column("design_psu", "VARCHAR", "The person's primary sampling unit", nullable=False)
DESIGN_FPC = Column("design_fpc", "DOUBLE", "The PSUs in the population of the person's stratum", False, 1)
DESIGN_FREQUENCY = Column("design_frequency", "BIGINT", "The people whom the person stands for", False, 0)
DESIGN = (WEIGHT, DESIGN_STRATUM, DESIGN_PSU, DESIGN_FPC, DESIGN_FREQUENCY)
SEAM = Column("seam", "INTEGER", "1 if the step crosses from one interview to the next", False, 0, 1)


@dataclass(frozen=True)
class Shape:
    """What a study adds to the columns that every study has."""

    fixed: tuple[Column, ...] = ()
    varying: tuple[Column, ...] = ()
    # Those of DESIGN that the study declares.
    design: tuple[Column, ...] = ()
    weight_by_wave: bool = False
    # INTEGER where every time is whole, else DOUBLE.
    clock: str = "INTEGER"
    recurrence_clock: str = "INTEGER"
    # DOUBLE only for a person-period file with fractional times.
    width: str = "INTEGER"
    states: tuple[str, ...] = ()
    # The states, and after them the destinations that no spell is spent in.
    next_states: tuple[str, ...] = ()
    seam: bool = False
    smoothed: bool = False
    n_replicates: int = 0
    replicates_by_wave: bool = False


def declare(shape: Shape) -> dict[str, Declaration]:
    """The derived tables of a study; `replicate_weights` only if it has replicates."""
    tables = [
        _persons(shape),
        _person_wave(shape),
        _spells(shape),
        _periods(shape),
        _recurrence(shape, "backward"),
        _recurrence(shape, "forward"),
        *([_replicates(shape)] if shape.n_replicates else []),
    ]
    return {table.name: table for table in tables}


def fullest() -> Shape:
    """With every optional column but the covariates."""
    return Shape(design=DESIGN, seam=True, smoothed=True, n_replicates=1)


def generic() -> dict[str, Declaration]:
    """Every table in full, with stand-ins for the covariates, for the manual."""
    fixed, varying = (
        Column("<fixed>", "any", "Each fixed covariate"),
        Column("<varying>", "any", "Each varying covariate"),
    )
    return declare(replace(fullest(), fixed=(fixed,), varying=(varying,)))


def _flag(name: str, comment: str) -> Column:
    return Column(name, "INTEGER", comment, nullable=False, minimum=0, maximum=1)


def _ordinal(name: str, comment: str) -> Column:
    return Column(name, "INTEGER", comment, nullable=False, minimum=1)


def _time(name: str, clock: str, comment: str, nullable: bool = False) -> Column:
    return Column(name, clock, comment, nullable, minimum=0)


def _state(shape: Shape, comment: str) -> Column:
    return Column("state", "VARCHAR", comment, nullable=False, values=shape.states or None)


def _carried(shape: Shape, varying_from: str) -> tuple[Column, ...]:
    varying = (replace(column, comment=f"{column.comment}, {varying_from}") for column in shape.varying)
    return (*shape.fixed, *varying, *shape.design)


_PERSON = (
    Column("person_id", "VARCHAR", "The id as the source has it; several columns are joined with '-'", nullable=False),
    _ordinal("person_no", "The person's number, from 1, in order of the id's length and then its text"),
)
_SPELL = _ordinal("spell", "The spell's number among the person's spells, from 1")
_EPISODE = _ordinal("episode", "The spell's number among the person's spells in this state, from 1")
_LEFT_CENSORED = _flag("left_censored", "1 if the spell's start is unknown, so that its clock begins when first seen")
_AFTER_GAP = _flag("after_gap", "1 from the person's first gap on, where spell and episode count only what was seen")


def _prev_duration(shape: Shape) -> Column:
    return _time("prev_duration", shape.clock, "Duration of the spell before; NULL if first or right after a gap", True)


def _with_runs(columns: tuple[Column, ...]) -> tuple[Column, ...]:
    """Mark what a long table repeats from its person or its spell, and what only a spell's last row has."""
    repeated = ("person_no", "spell", "state", "episode", "width", "left_censored", "after_gap", "prev_duration")
    return tuple(replace(column, in_runs=column.name in (*repeated, "event", "next_state")) for column in columns)


def _persons(shape: Shape) -> Declaration:
    columns = (
        *_PERSON,
        Column("first_wave", "INTEGER", "The first wave at which the person was observed"),
        Column("last_wave", "INTEGER", "The last wave at which the person was observed"),
        Column("n_waves", "INTEGER", "The person's rows in person_wave", nullable=False, minimum=0),
        Column("n_spells", "INTEGER", "The person's rows in spells", nullable=False, minimum=0),
        *shape.fixed,
        *shape.design,
    )
    return Declaration("persons", "A row for everyone kept, the never observed too", columns, ("person_id",))


def _person_wave(shape: Shape) -> Declaration:
    columns = (
        *_PERSON,
        Column("wave", "INTEGER", "The wave", nullable=False),
        _state(shape, "The state at this wave"),
        *[replace(_state(shape, "The state before [spells] smooth"), name="reported_state")] * shape.smoothed,
        *_carried(shape, "at this wave"),
    )
    return Declaration(
        "person_wave",
        "A row for each wave at which a person was observed",
        _with_runs(columns),
        ("person_id", "wave"),
    )


def _spells(shape: Shape) -> Declaration:
    columns = (
        *_PERSON,
        _SPELL,
        _state(shape, "The state that the spell is spent in"),
        _EPISODE,
        Column("start_wave", "INTEGER", "The first wave in the state; NULL in a layout with no waves"),
        Column("end_wave", "INTEGER", "The last wave in the state; NULL in a layout with no waves"),
        _time("entry", shape.clock, "The spell's clock when it came under observation"),
        _time("duration", shape.clock, "The spell's clock at exit or censoring"),
        _time("lower", shape.clock, "The spell lasted longer than this; exactly this long if upper is the same"),
        _time("upper", shape.clock, "The spell lasted at most this long; NULL if censored", True),
        _flag("event", "1 if the spell was seen to end, 0 if it is censored"),
        Column(
            "next_state",
            "VARCHAR",
            "The state that the spell ended in; NULL if censored",
            values=shape.next_states or None,
        ),
        _LEFT_CENSORED,
        Column("censor_reason", "VARCHAR", "Why a spell in a panel has no event", values=CENSOR_REASONS),
        _AFTER_GAP,
        Column(
            "prev_state",
            "VARCHAR",
            "State of the spell before; NULL if first or right after a gap",
            values=shape.states or None,
        ),
        _prev_duration(shape),
        *_carried(shape, "at the spell's first wave"),
    )
    return Declaration("spells", "A row for each stay in one state", columns, ("person_id", "spell"))


def _periods(shape: Shape) -> Declaration:
    columns = (
        *_PERSON,
        _SPELL,
        Column("period", shape.clock, "t_start + 1", nullable=False, minimum=1),
        _state(shape, "The state at the period's start"),
        _EPISODE,
        Column("wave", "INTEGER", "The wave at the period's start; with no waves, the period rounded down", False),
        _time("t_start", shape.clock, "The spell's clock at the period's start"),
        _time("t_stop", shape.clock, "The spell's clock at the period's end"),
        _time("width", shape.width, "t_stop - t_start"),
        _flag("event", "1 if the spell ends in this period"),
        Column(
            "next_state",
            "VARCHAR",
            "The state that the event leads to; NULL without an event",
            values=shape.next_states or None,
        ),
        _LEFT_CENSORED,
        _AFTER_GAP,
        _prev_duration(shape),
        *([SEAM] if shape.seam else []),
        *_carried(shape, "at the period's start"),
    )
    comment = "A row for each step from one wave to the next that a spell was at risk of ending in"
    return Declaration("person_spell_period", comment, _with_runs(columns), ("person_id", "spell", "period"))


def _recurrence(shape: Shape, direction: str) -> Declaration:
    backward = direction == "backward"
    span = "since the last event" if backward else "until the next event"
    columns = (
        *_PERSON,
        Column("wave", "INTEGER", "The reference wave; 1 in a cross-section", nullable=False),
        _state(shape, "The state at the reference wave"),
        _time(
            "lower", shape.recurrence_clock, f"The time {span} is more than this, or exactly it if upper is the same"
        ),
        _time("upper", shape.recurrence_clock, f"The time {span} is at most this; NULL if censored", True),
        _time("time", "DOUBLE", "The midpoint of lower and upper; lower if censored"),
        _flag("event", "1 if the event's time is bracketed, 0 if it is censored"),
        Column("prior_events", "INTEGER", "The person's events seen up to the reference wave", minimum=0),
        *_carried(shape, "at the last observed wave before the event" if backward else "at the reference wave"),
    )
    comment = f"The time {span}, for each person observed at a reference wave"
    return Declaration(f"{direction}_recurrence", comment, columns, ("person_id", "wave"))


def _replicates(shape: Shape) -> Declaration:
    weights = (
        Column(f"replicate_{number}", "DOUBLE", f"The person's weight in replicate {number}", nullable=False)
        for number in range(1, shape.n_replicates + 1)
    )
    comment = "Each person's replicate weights; if they change by wave, a row for each observed `wave`"
    if shape.replicates_by_wave:
        wave = Column("wave", "INTEGER", "The wave", nullable=False)
        return Declaration("replicate_weights", comment, (*_PERSON, wave, *weights), ("person_id", "wave"))
    return Declaration("replicate_weights", comment, (*_PERSON, *weights), ("person_id",))
