-- Each query counts the rows that break its rules among the persons $low to $high, a column for each rule.
-- Columns are always listed, since a covariate may have the name of an alias.

-- persons: every row of persons against the spells
WITH counted AS (
    SELECT person_no, count(*) AS n
    FROM _stored.spells WHERE person_no BETWEEN $low AND $high GROUP BY person_no
)
SELECT count(*) FILTER (n_spells IS DISTINCT FROM coalesce(n, 0)) AS spells_match
FROM (SELECT person_no, n_spells FROM _stored.persons WHERE person_no BETWEEN $low AND $high)
FULL JOIN counted USING (person_no)

-- spells: each spell against itself and the one stored before it
SELECT
    count(*) FILTER (
        end_wave < start_wave OR (person_no = person_before AND start_wave <= end_before)
    ) AS no_overlap,
    count(*) FILTER (
        entry > duration OR lower > duration OR (event = 1) <> (upper IS NOT NULL) OR upper <> duration
        OR (event = 0 AND (lower <> duration OR next_state IS NOT NULL)) OR (event = 1 AND censor_reason IS NOT NULL)
    ) AS times_agree
FROM (
    SELECT
        person_no, start_wave, end_wave, entry, duration, lower, upper, event, next_state, censor_reason,
        lag(person_no) OVER () AS person_before, lag(end_wave) OVER () AS end_before
    FROM _stored.spells WHERE person_no BETWEEN $low AND $high
)

-- person_spell_period: each spell's periods against the spell
WITH summed AS (
    SELECT
        person_no, spell, sum(width) AS time, min(t_start) AS opens, max(t_stop) AS closes, sum(event) AS events,
        min(CASE WHEN event = 1 THEN t_stop END) AS event_time, 1e-6 * count(*) AS slack
    FROM _stored.person_spell_period WHERE person_no BETWEEN $low AND $high GROUP BY person_no, spell
)
SELECT
    count(*) FILTER (
        duration IS NULL OR time - at_risk > slack OR (at_risk - coalesce(time, 0) > coalesce(slack, 0) AND NOT {holes})
        OR abs(opens - entry) > 1e-6 OR abs(closes - duration) > 1e-6
    ) AS time_adds_up,
    count(*) FILTER (events <> event OR event_time <> closes) AS event_is_last
FROM (
    SELECT
        person_no, spell, entry, duration, event,
        CASE WHEN censor_reason = 'absorbing' THEN 0 ELSE duration - entry END AS at_risk
    FROM _stored.spells WHERE person_no BETWEEN $low AND $high
)
FULL JOIN summed USING (person_no, spell)

-- recurrence: each row of {table} against itself
SELECT count(*) FILTER (
    (event = 1) <> (upper IS NOT NULL) OR lower > upper OR abs(time - coalesce(lower / 2 + upper / 2, lower)) > 1e-6
) AS times_agree
FROM _stored.{table} WHERE person_no BETWEEN $low AND $high
