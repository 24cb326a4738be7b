-- Queries of `staged`, the rows that a study uses, stored by person and time. `place` is a row's number there.

-- staged: the table itself
CREATE OR REPLACE TEMP TABLE sojourn_staged AS
FROM (
    SELECT
        {columns}
    FROM {rows}
)
ORDER BY {keys}

-- at_fault: the first persons with a row that meets a condition, a value of each, and how many there are
SELECT person_id, min({value}), count(*) OVER ()
FROM {rows}
WHERE {condition}
GROUP BY person_id
ORDER BY length(person_id), person_id
LIMIT 5

-- person_range: each person's least and greatest value
SELECT person_id, min("{name}") AS low, max("{name}") AS high FROM staged GROUP BY person_id

-- row_sizes: how many rows each person grows into, where a person has one row
SELECT place AS first_row, {size} AS size FROM staged

-- person_sizes: the same, where a person has several
SELECT min(place) AS first_row, sum({size}) AS size FROM staged GROUP BY person_id

-- batch_starts: the first row of each batch, and its number of persons
SELECT min(first_row), count(*)
FROM (
    SELECT first_row, sum(size) OVER (ORDER BY first_row ROWS UNBOUNDED PRECEDING) - size AS rows_before
    FROM ({sizes})
)
GROUP BY CAST(rows_before AS BIGINT) // {batch_rows}
ORDER BY 1

-- ids_before: each row of a wide file beside the one before
SELECT person_id, lag(person_id) OVER () AS id_before FROM staged

-- ids_alike: ids of several columns that differ, and read the same once joined
SELECT array_to_string(parts, '-') AS person_id
FROM (SELECT DISTINCT [{parts}] AS parts FROM {source} WHERE {dashed})
GROUP BY ALL
HAVING count(*) > 1

-- rows_before: each row of a long file beside the one before
SELECT person_id, wave, lag(person_id) OVER () AS id_before, lag(wave) OVER () AS wave_before FROM staged

-- periods_before: each row of a person-period file beside the one before, and whether the two share a clock
SELECT
    person_id, t_start, t_stop, state,
    person_id = lag(person_id) OVER () AND {spell} = lag({spell}) OVER () AS follows,
    lag(t_stop) OVER () AS stop_before, lag(event) OVER () AS event_before, lag(state) OVER () AS state_before
FROM staged
WHERE t_start + t_stop + state IS NOT NULL
