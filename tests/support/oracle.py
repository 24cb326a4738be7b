"""The derived tables of one person, worked out slowly and literally from the manual. It shares no code with them."""

from dataclasses import dataclass, field


@dataclass
class Rules:
    calendar: list
    bridge: int = 0
    fresh: bool = False
    absorbing: tuple = ()
    keep: bool = False
    attrition_exits: bool = False
    indicator: bool = False
    lag: int = 0
    at: list | None = None
    horizon: float | None = None
    seam_every: int = 2


@dataclass
class Stay:
    state: str
    opens: str  # first, gap or change
    waves: list = field(default_factory=list)


def stays_of(history, rules):
    """`history` maps each observed wave to its state, or to its indicator."""
    stays, missed = [], 0
    for wave in rules.calendar:
        if wave not in history:
            missed += 1
            continue
        state = "at_risk" if rules.indicator else history[wave]
        if not stays:
            stays.append(Stay(state, "first"))
        elif missed > rules.bridge:
            stays.append(Stay(state, "gap"))
        elif history[wave] == "1" if rules.indicator else state != stays[-1].state:
            stays.append(Stay(state, "change"))
        stays[-1].waves.append(wave)
        missed = 0
    return stays


def person_tables(history, covariate, elapsed, rules):
    """Each table's rows as dicts. `covariate` maps waves to the values of the varying covariate x."""

    def x(wave):
        place = rules.calendar.index(wave) - rules.lag
        return covariate.get(rules.calendar[place]) if place >= 0 else None

    stays = stays_of(history, rules)
    spells, periods = [], []
    for number, stay in enumerate(stays):
        after = stays[number + 1] if number + 1 < len(stays) else None
        steps, goes_to, reason = _ending(stay, after, rules)
        known = stay.opens == "first" and elapsed is not None
        clock = entry = elapsed if known else 0
        shared = {
            "spell": number + 1,
            "state": stay.state,
            "episode": sum(other.state == stay.state for other in stays[: number + 1]),
            "left_censored": int(stay.opens == "gap" or (stay.opens == "first" and not known and not rules.fresh)),
            "after_gap": int(any(other.opens == "gap" for other in stays[: number + 1])),
            "prev_duration": spells[-1]["duration"] if stay.opens == "change" else None,
        }
        for begin, stop in zip(steps, steps[1:], strict=False):  # noqa: RUF007
            ends = goes_to is not None and stop == steps[-1]
            interviews = [(wave - rules.calendar[0]) // rules.seam_every for wave in (begin, stop)]
            times = {"t_start": clock, "t_stop": clock + stop - begin, "width": stop - begin, "period": clock + 1}
            outcome = {"event": int(ends), "next_state": goes_to if ends else None}
            periods.append(
                {
                    **shared,
                    **times,
                    **outcome,
                    "wave": begin,
                    "seam": int(interviews[0] != interviews[1]),
                    "x": x(begin),
                }
            )
            clock += stop - begin
        if reason == "absorbing":
            clock += stay.waves[-1] - stay.waves[0]
        spells.append(
            {
                **shared,
                "start_wave": stay.waves[0],
                "end_wave": stay.waves[-1],
                "entry": entry,
                "duration": clock,
                "lower": periods[-1]["t_start"] if goes_to else clock,
                "upper": clock if goes_to else None,
                "event": int(goes_to is not None),
                "next_state": goes_to,
                "censor_reason": reason,
                "prev_state": stays[number - 1].state if stay.opens == "change" else None,
                "x": x(stay.waves[0]),
            }
        )
    waves = [{"wave": wave, "state": stay.state, "x": x(wave)} for stay in stays for wave in stay.waves]
    seen = [row["wave"] for row in waves]
    person = {"first_wave": min(seen, default=None), "last_wave": max(seen, default=None)}
    backward, forward = _recurrence(stays, spells, elapsed, x, rules)
    return {
        "persons": [{**person, "n_waves": len(seen), "n_spells": len(spells)}],
        "person_wave": waves,
        "spells": spells,
        "person_spell_period": periods,
        "backward_recurrence": backward,
        "forward_recurrence": forward,
    }


def _ending(stay, after, rules):
    """The waves that bound the spell's periods, where it leads, and why it is censored."""
    if stay.state in rules.absorbing:
        return [], None, "absorbing"
    if after and after.opens == "change":
        return [*stay.waves, after.waves[0]], after.state, None
    later = [wave for wave in rules.calendar if wave > stay.waves[-1]]
    reason = "gap" if after else "attrition" if later else "panel_end"
    if reason == "attrition" and rules.attrition_exits:
        return [*stay.waves, later[0]], "attrition", None
    return [*stay.waves, stay.waves[-1] + 1] if rules.keep else stay.waves, None, reason


def _recurrence(stays, spells, elapsed, x, rules):
    backward, forward = [], []
    seen = [wave for stay in stays for wave in stay.waves]
    for number, stay in enumerate(stays):
        for wave in stay.waves:
            known = {"wave": wave, "state": stay.state, "prior_events": sum(s["event"] for s in spells[:number])}
            if wave in (rules.at or stays[-1].waves[-1:]):
                lower, upper, value = wave - stay.waves[0], None, None
                if stay.opens == "change":
                    upper, value = wave - stays[number - 1].waves[-1], x(stays[number - 1].waves[-1])
                elif stay.opens == "first" and elapsed is not None:
                    lower, upper = lower + elapsed, lower + elapsed + 1
                marks = [wave - other for other in seen if other <= wave]
                if stay.opens == "first" and elapsed is not None:
                    marks += [wave - seen[0] + elapsed % 1 + unit for unit in range(9)]
                backward.append({**known, **_bracket(lower, upper, marks, rules.horizon), "x": value})
            if wave in (rules.at or stays[0].waves[:1]):
                moves = spells[number]["next_state"] not in (None, "attrition")
                upper = stays[number + 1].waves[0] - wave if moves else None
                marks = [other - wave for other in seen if other >= wave]
                forward.append({**known, **_bracket(stay.waves[-1] - wave, upper, marks, rules.horizon), "x": x(wave)})
    return backward, forward


def _bracket(lower, upper, marks, horizon):
    """`marks` are the boundaries of the person's own brackets."""
    if horizon is not None and (upper is None or upper > horizon):
        lower, upper = min(lower, max(mark for mark in marks if mark <= horizon)), None
    time = lower if upper is None else (lower + upper) / 2
    return {"lower": lower, "upper": upper, "time": time, "event": int(upper is not None)}
