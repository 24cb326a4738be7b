-- The tables that the report and a paper's tables read, less what rests on fewer than getvariable('least') people.
-- `warehouse` is the published file. A result table that is not filled here stays empty.

CREATE MACRO few(n) AS n > 0 AND n < getvariable('least');
CREATE MACRO shown(n) AS CASE WHEN NOT few(n) THEN n END;

CREATE TABLE rare_states AS SELECT state FROM spells GROUP BY 1 HAVING few(count(DISTINCT person_no));
CREATE TABLE rare_moves AS SELECT state, next_state FROM spells WHERE event = 1
GROUP BY ALL HAVING few(count(DISTINCT person_no)) OR state IN (FROM rare_states);

-- What a term, a statistic or a curve of a model must not be named after.
CREATE TABLE rare_names AS
SELECT model, name, part FROM warehouse.results.support WHERE part = 'term' OR last ISNULL OR first >= last
UNION SELECT model, name, 'move' FROM warehouse.results.models, (
    SELECT state || '->' || next_state AS name FROM rare_moves
    UNION SELECT state FROM rare_states
    UNION SELECT next_state FROM spells WHERE event = 1 GROUP BY 1 HAVING few(count(DISTINCT person_no))
);
CREATE MACRO is_rare(owner, label) AS EXISTS (
    FROM rare_names WHERE model = owner AND (
        label = name OR contains(label, '[' || name || ']')
        OR part = 'term' AND ends_with(label, ':' || name)
        OR part = 'move' AND (starts_with(label, name || ':') OR ends_with(label, ', ' || name))
    )
);

INSERT INTO results.models SELECT * REPLACE (
    CASE WHEN few(n_persons) THEN 'failed' ELSE status END AS status,
    CASE WHEN few(n_persons) THEN 'Hidden by min_cell: it rests on too few people.'
        WHEN message NOTNULL THEN getvariable('withheld') END AS message,
    shown(n_persons) AS n_persons,
    CASE WHEN NOT few(n_persons) THEN n_rows END AS n_rows,
    CASE WHEN NOT few(n_persons) THEN shown(n_events) END AS n_events,
    shown(n_dropped) AS n_dropped,
    CASE WHEN NOT few(n_persons) THEN log_likelihood END AS log_likelihood,
    CASE WHEN NOT few(n_persons) THEN deviance END AS deviance,
    CASE WHEN NOT few(n_persons) THEN aic END AS aic,
    CASE WHEN NOT few(n_persons) THEN bic END AS bic
) FROM warehouse.results.models;
CREATE TABLE kept AS SELECT model FROM results.models WHERE status = 'ok';
-- A profile or a life table may be for the very people behind a hidden term.
CREATE TABLE whole AS FROM kept WHERE model NOT IN (
    SELECT model FROM rare_names WHERE part = 'term' AND NOT contains(name, 'C(period)')
);

INSERT INTO results.coefficients BY NAME
SELECT model, term, CASE WHEN is_rare(own.model, term) THEN 'hidden: it rests on too few people' ELSE note END AS note,
    CASE WHEN NOT is_rare(own.model, term) THEN COLUMNS(* EXCLUDE (model, term, note)) END
FROM warehouse.results.coefficients AS own WHERE model IN (FROM kept) ORDER BY rowid;

INSERT INTO results.comparisons FROM warehouse.results.comparisons WHERE model IN (FROM kept) ORDER BY rowid;

INSERT INTO results.statistics FROM warehouse.results.statistics AS own
WHERE model IN (FROM kept) AND NOT is_rare(own.model, own.name) AND NOT (regexp_matches(name, '^(n_|events)') AND few(value))
AND (model IN (FROM whole) OR NOT contains(name, '[')) ORDER BY rowid;

-- A life table's counts are of people only where it is unweighted and each person has one row.
INSERT INTO results.life_table BY NAME
SELECT model, stratum, period, at_risk, COLUMNS('^survival'),
    CASE WHEN of_people AND NOT few(censored) THEN censored END AS censored,
    CASE WHEN of_people AND NOT few(events) THEN COLUMNS('^(events|hazard.*)$') END
FROM warehouse.results.life_table AS own
JOIN (SELECT model, name AS stratum, first, last FROM warehouse.results.support WHERE part = 'stratum') USING (model, stratum)
JOIN (SELECT model, n_rows = n_persons AND NOT getvariable('weighted') AS of_people FROM results.models) USING (model)
WHERE period > first AND period <= last AND NOT (of_people AND few(at_risk)) ORDER BY own.rowid;

INSERT INTO results.curves FROM warehouse.results.curves AS own
WHERE model IN (FROM whole) AND NOT is_rare(own.model, profile) AND quantity NOT IN ('cox_snell', 'mass', 'observed_share')
AND NOT (quantity = 'hazard' AND model IN (SELECT model FROM warehouse.results.life_table))
AND EXISTS (
    FROM warehouse.results.support AS span WHERE span.model = own.model AND part = 'stratum'
    AND span.name IN (profile, 'all') AND (time BETWEEN first AND last OR quantity LIKE '%probability' OR quantity LIKE '%share')
) ORDER BY rowid;

INSERT INTO results.margins FROM warehouse.results.margins AS own WHERE model IN (FROM kept)
AND NOT is_rare(own.model, coalesce(outcome, ''))
AND NOT EXISTS (FROM rare_names WHERE model = own.model AND part = 'term' AND contains(name, variable))
AND (time ISNULL OR quantity LIKE 'restricted%' OR time <= (SELECT max(last) FROM warehouse.results.support WHERE model = own.model))
ORDER BY rowid;

INSERT INTO results.expectancies FROM warehouse.results.expectancies
WHERE model IN (FROM whole) AND start NOT IN (FROM rare_states) AND state NOT IN (FROM rare_states) ORDER BY rowid;

INSERT INTO results.flows FROM warehouse.results.flows AS own
WHERE model IN (FROM kept) AND NOT few(n) AND NOT is_rare(own.model, stratum) AND state NOT IN (FROM rare_states)
AND NOT EXISTS (FROM rare_moves WHERE state = own.state AND next_state = own.next_state)
-- A cell of 0 still rests on the rows that it is a share of.
AND NOT few((SELECT sum(n) FROM warehouse.results.flows WHERE model = own.model AND stratum = own.stratum
    AND quantity = own.quantity AND (quantity = 'share' OR state = own.state))) ORDER BY rowid;

INSERT INTO results.attrition BY NAME
SELECT wave, shown(COLUMNS(* EXCLUDE (wave, attrition_rate))) FROM warehouse.results.attrition;

INSERT INTO results.state_shares FROM warehouse.results.state_shares WHERE NOT few(n);

INSERT INTO results.transitions BY NAME SELECT state, next_state, event, CASE WHEN NOT few(n) AND NOT EXISTS (
    FROM rare_moves WHERE state = own.state AND next_state IS NOT DISTINCT FROM own.next_state AND event = 1
) THEN COLUMNS('^(n|probability)$') END FROM warehouse.results.transitions AS own WHERE state NOT IN (FROM rare_states);

INSERT INTO results.censoring BY NAME SELECT state, count(*) AS spells,
    CASE WHEN NOT few(count(DISTINCT person_no) FILTER (left_censored = 1)) THEN sum(left_censored) END AS left_censored,
    CASE WHEN NOT few(count(DISTINCT person_no) FILTER (event = 0)) THEN sum(1 - event) END AS right_censored
FROM spells WHERE state NOT IN (FROM rare_states) GROUP BY 1;

INSERT INTO results.risk_sets BY NAME SELECT state, period, flag FROM warehouse.results.risk_sets
WHERE state NOT IN (FROM rare_states);

INSERT INTO results.heaping FROM warehouse.results.heaping
WHERE duration IN (SELECT duration FROM spells WHERE event = 1 AND left_censored = 0 GROUP BY 1 HAVING NOT few(count(DISTINCT person_no)));

INSERT INTO results.seams FROM warehouse.results.seams
WHERE state NOT IN (FROM rare_states) AND NOT few(seam_events) AND NOT few(within_events);

-- Small counts are merged with the next smallest until they are enough, so that each step keeps its total.
INSERT INTO meta.accounting BY NAME SELECT run_id, step, unit, sum(n) AS n,
    CASE WHEN merged THEN 'other: small groups, merged' ELSE outcome END AS outcome
FROM (
    SELECT *, rowid AS place, few(n) OR few(coalesce(sum(n) OVER (
        PARTITION BY run_id, step, unit ORDER BY n, rowid ROWS BETWEEN UNBOUNDED PRECEDING AND 1 PRECEDING
    ), 0)) AS merged FROM warehouse.meta.accounting WHERE n > 0
) GROUP BY ALL HAVING NOT few(sum(n)) ORDER BY min(place);

INSERT INTO meta.warnings BY NAME SELECT DISTINCT run_id, getvariable('withheld') AS message FROM warehouse.meta.warnings;

INSERT INTO meta.checks SELECT * REPLACE (shown(n_failed) AS n_failed) FROM warehouse.meta.checks;
INSERT INTO meta.tables FROM warehouse.meta.tables
WHERE schema_name <> 'analysis' AND (schema_name <> 'results' OR table_name IN (SELECT table_name FROM duckdb_tables() WHERE database_name = current_database() AND estimated_size > 0));
