-- The grid has a row for every person at every wave of the calendar, and each step writes it anew with more columns.
-- `__person` numbers a person by their first row of the source, and `__row` is the row that a cell was read from.
-- `__kept` is whether [source] where keeps the person, and `__silent` whether the file says nothing at that wave.

-- wide_grid: a series is a list along the calendar, and lists unnest side by side
CREATE OR REPLACE TEMP TABLE {grid} AS
SELECT *, {silent} AS __silent
FROM (
    SELECT
        __row AS __person, __row, {kept} AS __kept, unnest({calendar}) AS wave{columns}
    FROM {rows}
)

-- long_rows: the person and the wave of each row, whether or not [source] where keeps it
CREATE OR REPLACE TEMP TABLE sojourn_rows AS
SELECT __row, __id, {wave} AS wave, {kept} AS __kept
FROM {rows}

-- long_cells: of several rows for one wave, the one that is kept; if none is, the wave has no row
CREATE OR REPLACE TEMP TABLE sojourn_cells AS
WITH people AS (
    SELECT __id, min(__row) AS __person, bool_or(__kept) AS __kept
    FROM sojourn_rows
    WHERE __id IS NOT NULL
    GROUP BY __id
), chosen AS (
    SELECT __id, wave, count(*) AS n_rows, if(count(*) = 1, min(__row), min(__row) FILTER (__kept)) AS __row
    FROM sojourn_rows
    GROUP BY __id, wave
)
SELECT __person, __row, __kept, wave, n_rows
FROM (SELECT *, unnest({calendar}) AS wave FROM people)
LEFT JOIN chosen USING (__id, wave)

-- long_grid: where the file has no row, all but the id's columns is NULL
CREATE OR REPLACE TEMP TABLE {grid} AS
SELECT
    cell.__person, cell.__row, cell.__kept, cell.wave, cell.n_rows IS NULL AS __silent{columns}
FROM sojourn_cells AS cell
{joins}

-- finite: NULL for NaN and infinity
CREATE OR REPLACE TEMP MACRO sojourn_finite(x) AS CASE WHEN isfinite(x) THEN x END

-- step: the variables that need only what the grid has so far
CREATE OR REPLACE TEMP TABLE {grid} AS
SELECT
    {columns}
FROM {rows}
{windows}

-- link_join: the columns that are read through a link
LEFT JOIN (SELECT {columns} FROM {theirs}) AS {link}
    ON {matches}

-- link_outcomes: how many cells have no key, find no row and find one, and the first that finds several
SELECT
    count(*) FILTER (NOT ({keyed})),
    count(*) FILTER ({keyed} AND n_found IS NULL),
    count(n_found),
    min((mine.__person, mine.wave, n_found, [{shown}])) FILTER (n_found > 1)
FROM {grid} AS mine
LEFT JOIN (SELECT {keys}, count(*) AS n_found FROM {theirs} GROUP BY ALL) AS {link}
    ON {matches}

-- unreported: the cells that have a state although the file says nothing there, and their waves
SELECT count(*), list(DISTINCT wave) FROM {grid} WHERE __kept AND __silent AND {state} IS NOT NULL

-- wide_sorted: what the study's keys take from the grid, so that a range of persons is quick to read
CREATE OR REPLACE TEMP TABLE sojourn_sorted AS
SELECT
    __person, wave{columns}
FROM {grid}
ORDER BY __person, wave

-- wide_values: back to a row for each person, with a list along the calendar for each key
SELECT {lists}
FROM sojourn_sorted
WHERE {where}
GROUP BY __person
ORDER BY __person

-- long_values: back to a row for each row of the source, in its order
CREATE OR REPLACE TEMP TABLE sojourn_values AS
SELECT cell.* EXCLUDE (__row)
FROM sojourn_rows AS given
LEFT JOIN (
    SELECT
        __row, wave AS __wave{columns}
    FROM {grid}
    WHERE __row IS NOT NULL
) AS cell USING (__row)
ORDER BY given.__row

-- long_gaps: the waves with no row at which a kept person has a state, or a value for a lagged covariate
CREATE OR REPLACE TEMP TABLE sojourn_gaps AS
SELECT person.__id, cell.* EXCLUDE (__person)
FROM (
    SELECT
        __person, wave AS __wave{columns}
    FROM {grid}
    WHERE __kept AND __silent AND ({wanted})
) AS cell
JOIN sojourn_rows AS person ON person.__row = cell.__person
