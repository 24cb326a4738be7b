-- The staged rows of an episodes study, made into one row for each episode, with its waves.

-- dated: unroll a roster, give each episode its end, and find the waves at which each person is observed
CREATE OR REPLACE TEMP TABLE sojourn_staged AS
WITH
    entries AS (SELECT * {unrolled}, rowid AS place FROM sojourn_staged),
    ended AS (
        SELECT
            * REPLACE (
                CASE WHEN "start" IS NULL THEN "end" ELSE {end} END AS "end",
                CASE WHEN "start" IS NULL THEN CAST({between} AS SMALLINT) ELSE state END AS state,
                min("from") OVER person AS "from",
                max(until) OVER person AS until
            )
        FROM entries
        WINDOW
            person AS (PARTITION BY person_id),
            in_order AS (PARTITION BY person_id ORDER BY "start", {rank} DESC, place)
    ),
    numbered AS (
        SELECT *, {start_wave} AS wave, CASE WHEN "start" IS NOT NULL THEN {end_wave} END AS last_wave FROM ended
    )
SELECT
    * EXCLUDE (place),
    coalesce({from_wave}, min(wave) OVER person) AS from_wave,
    coalesce({until_wave}, max(last_wave) OVER person) AS until_wave,
    greatest(last_wave - wave + 1, 1) + greatest(until_wave - from_wave, 0) // count(*) OVER person AS n_cells
FROM numbered
WINDOW person AS (PARTITION BY person_id)
ORDER BY length(person_id), person_id, "start", "end", state, place

-- repeated: persons with more than one row of the source
SELECT person_id FROM staged GROUP BY person_id HAVING count(DISTINCT source_row) > 1

-- tied: moments at which a person has events of different states
SELECT person_id, "start" FROM staged
WHERE "start" IS NOT NULL GROUP BY person_id, "start" HAVING count(DISTINCT state) > 1

-- day_counts: whether starts read as days all open a month; the usual length of an episode, and of a person's history
WITH episodes AS (FROM ({rows}) WHERE "start" IS NOT NULL AND "end" IS NOT NULL)
SELECT
    count(DISTINCT "start") > 3 AND (
        bool_and(day(DATE '1960-01-01' + "start"::INTEGER) = 1) OR bool_and(day(DATE '1970-01-01' + "start"::INTEGER) = 1)
    ),
    coalesce(approx_quantile("end" - "start", 0.5), 0),
    (SELECT coalesce(avg(span), 0) FROM (SELECT max("end") - min("start") AS span FROM episodes GROUP BY __id))
FROM episodes

-- episodes_before: each episode beside the one before, and the latest end among the earlier ones
SELECT
    person_id, "start", "end", state,
    max("end") OVER (person ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reached,
    lag(["start", "end"]) OVER person AS times_before,
    lag(state) OVER person AS state_before
FROM staged
WHERE state IS NOT NULL AND "start" IS NOT NULL
WINDOW person AS (PARTITION BY person_id ORDER BY "start", "end", state)
