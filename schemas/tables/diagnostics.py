"""What every run finds out about its panel: `results.*` for the latest run and, with `run_id`, `history.*`."""

from sojourn.schemas.tables.declaration import Column, Declaration

_STATE = Column("state", "VARCHAR", "The state", nullable=False)
_WAVE = Column("wave", "INTEGER", "The wave", nullable=False)


def _count(name: str, comment: str) -> Column:
    return Column(name, "BIGINT", comment, nullable=False, minimum=0)


def _share(name: str, comment: str) -> Column:
    return Column(name, "DOUBLE", comment, minimum=0, maximum=1)


ATTRITION = Declaration(
    "attrition",
    "Who enters, leaves and returns to the panel at each wave, unweighted",
    (
        _WAVE,
        _count(
            "observed", "People observed: those of the wave before, plus entered and returned, less missed and lost"
        ),
        _count("entered", "People observed for the first time"),
        _count("returned", "People observed again after missing the wave before"),
        _count("missed", "People observed at the wave before and at a later one, but not at this one"),
        _count("lost", "People observed at the wave before and never again"),
        _share("attrition_rate", "lost, as a share of those observed at the wave before"),
    ),
    ("wave",),
)

STATE_SHARES = Declaration(
    "state_shares",
    "The people in each state at each wave; no row where there are none",
    (
        _WAVE,
        _STATE,
        _count("n", "People in the state"),
        _share("share", "Their share of those observed"),
        _share("weighted_share", "Their share by survey weight; NULL without one"),
    ),
    ("wave", "state"),
)

TRANSITIONS = Declaration(
    "transitions",
    "The transition matrix over all periods, unweighted; no row where there are none",
    (
        _STATE,
        Column("next_state", "VARCHAR", "The state at the period's end; NULL for an event with no known destination"),
        Column("event", "INTEGER", "1 for the periods that end a spell, 0 for those that stay in it", False, 0, 1),
        _count("n", "Periods"),
        _share("probability", "Their share of the state's periods"),
    ),
    ("state", "next_state", "event"),
)

CENSORING = Declaration(
    "censoring",
    "How many spells in each state lack a start or an end",
    (
        _STATE,
        _count("spells", "Spells in the state"),
        _count("left_censored", "Spells whose start is unknown"),
        _count("right_censored", "Spells with no event"),
        _share("left_censored_share", "left_censored / spells"),
        _share("right_censored_share", "right_censored / spells"),
    ),
    ("state",),
)

RISK_SETS = Declaration(
    "risk_sets",
    "Spells at risk in each period of each state, without the left-censored ones",
    (
        _STATE,
        Column("period", "DOUBLE", "The period; under fractional times, rounded down", nullable=False),
        _count("at_risk", "Spells at risk"),
        _count("events", "Spells that end"),
        Column("flag", "VARCHAR", "empty, thin (fewer than 10 at risk) or NULL", values=("empty", "thin")),
    ),
    ("state", "period"),
)

HEAPING = Declaration(
    "heaping",
    "Completed spells of each duration against the durations on either side; for whole, evenly spaced times",
    (
        Column("duration", "INTEGER", "The duration", nullable=False),
        _count("events", "Spells with a known start that end at this duration"),
        Column("expected", "DOUBLE", "The events at the higher of the two neighbouring durations' hazards"),
        Column("ratio", "DOUBLE", "events / expected"),
        Column("heaped", "INTEGER", "1 if the ratio is 1.5 or more and the excess is 4 standard errors or more", False),
    ),
    ("duration",),
)

SEAMS = Declaration(
    "seams",
    "Transitions between interviews against those within one; empty without [panel] seam_every",
    (
        _STATE,
        _count("seam_periods", "Periods that cross from one interview to the next"),
        _count("seam_events", "Events in them, not counting attrition"),
        _count("within_periods", "Periods within one interview"),
        _count("within_events", "Events in them, not counting attrition"),
        Column("seam_ratio", "DOUBLE", "The rate of events at seams over the rate within; NULL if the latter is 0"),
    ),
    ("state",),
)

MISREPORTS = Declaration(
    "misreports",
    "Spells of one wave that return to the state before, against what longer spells predict; wide and long files",
    (
        _STATE,
        _count("spells", "Spells entered from another state, and at risk for a step"),
        _count("returns", "Those that are back in that state at the next wave"),
        Column("expected", "DOUBLE", "The returns that the spells' second to fourth steps predict", minimum=0),
        Column("excess", "INTEGER", "1 if returns are 1.5 times expected or more, by 3 standard errors", False, 0, 1),
    ),
    ("state",),
)

DIAGNOSTICS: dict[str, Declaration] = {
    table.name: table
    for table in (ATTRITION, STATE_SHARES, TRANSITIONS, CENSORING, RISK_SETS, HEAPING, SEAMS, MISREPORTS)
}
