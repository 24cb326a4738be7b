-- The passes over the derived tables. Each gives a few cells, from which the diagnostics are worked out.
-- A row stands for `people` people: 1, or its [design] frequency. Cells must add up over shards of persons.

-- waves: people, and their weight, in each state at each wave
SELECT wave, state, {count} AS n, sum({weight} * {people}) AS weight FROM {person_wave} GROUP BY ALL

-- spans: people by their first and last wave
SELECT first_wave, last_wave, {count} AS n, sum(n_waves * {people})::BIGINT AS n_waves FROM {persons} WHERE n_waves > 0 GROUP BY ALL

-- returns: people observed at a wave who were observed earlier, but not at the wave before; rows are stored in order
SELECT wave, {count} AS returned
FROM (SELECT *, lag(person_no) OVER () AS person_before, lag(wave) OVER () AS wave_before FROM {person_wave})
WHERE person_no = person_before AND wave - wave_before > {least_step} AND NOT ({is_step})
GROUP BY wave

-- periods: periods by state, outcome and place on the spell's clock
SELECT
    state, next_state, event, left_censored, {seam} AS seam, floor(period)::BIGINT AS period,
    width = {step} AS one_step, {count} AS n
FROM {person_spell_period} GROUP BY ALL

-- censoring: spells in each state that lack a start or an end
SELECT
    state, {count} AS spells, sum(left_censored * {people})::BIGINT AS left_censored,
    sum((1 - event) * {people})::BIGINT AS right_censored,
    sum(if(censor_reason = 'attrition', {people}, 0))::BIGINT AS lost,
    sum(if(censor_reason = 'gap', {people}, 0))::BIGINT AS gaps
FROM {spells} GROUP BY state

-- misreports: spells entered from another state, by whether they return to it and, for the short ones, their waves
SELECT
    state, event, next_state IS NOT DISTINCT FROM prev_state AS returns,
    CASE WHEN end_wave - start_wave <= {short} THEN start_wave END AS start_wave,
    CASE WHEN end_wave - start_wave <= {short} THEN end_wave END AS end_wave,
    {count} AS n
FROM (
    FROM {spells} WHERE prev_state <> state AND censor_reason IS DISTINCT FROM 'absorbing'
)
GROUP BY ALL
