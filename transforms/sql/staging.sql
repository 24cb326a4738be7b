-- Views of the staged rows that show a fault between two of them. The rows are stored by person and time.

-- rows_before: each row of a long file beside the one before
SELECT person_id, wave, lag(person_id) OVER () AS id_before, lag(wave) OVER () AS wave_before FROM staged

-- episodes_before: each episode beside the one before, and the latest end among the earlier ones
SELECT
    person_id, "start", "end", state,
    max("end") OVER (person ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING) AS reached,
    lag(["start", "end"]) OVER person AS times_before,
    lag(state) OVER person AS state_before
FROM staged
WHERE state IS NOT NULL
WINDOW person AS (PARTITION BY person_id ORDER BY "start", "end", state)
