"""`state`, `next_state` and `spell`, which the durations and periods layouts have alike."""

from sojourn.schemas.study.durations import Durations
from sojourn.schemas.study.periods import Periods
from sojourn.schemas.tables.derived import AT_RISK
from sojourn.transforms.staging.coding import code_states
from sojourn.transforms.staging.source import Term
from sojourn.transforms.staging.stage import Stage


def add_spell_keys(stage: Stage, given: Durations | Periods, section: str) -> tuple[list[str], list[str]]:
    """Add their columns, after `event`; return the states and the destinations."""
    source, terms = stage.source, stage.terms
    zero, null = (Term(f"CAST({value} AS SMALLINT)", "INTEGER", section) for value in ("0", "NULL"))
    terms["state"], terms["next_state"], states, destinations = zero, null, [AT_RISK], list[str]()
    if given.state is not None:
        terms["state"], states = code_states(source, source.expression(given.state, f"{section} state"), key=None)
    if given.next_state is not None:
        term = source.expression(given.next_state, f"{section} next_state")
        term = Term(f"CASE WHEN {terms['event'].sql} = 1 THEN {term.sql} END", term.type, term.place)
        terms["next_state"], destinations = code_states(source, term, known=states, key=None)
    if given.spell is not None:
        term = source.expression(given.spell, f"{section} spell")
        is_count = term.is_number and not source.find(term, "v < 1 OR v <> floor(v) OR NOT v < 1e9")
        terms["spell" if is_count else "spell_order"] = term.cast("INTEGER") if is_count else term
    return states, destinations


def spell_key(stage: Stage) -> list[str]:
    """The staged column that orders a person's spells, if the study gives one."""
    return [name for name in ("spell", "spell_order") if name in stage.terms]
