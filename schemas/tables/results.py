"""The tables that models fill: `results.*` for the latest run and, with `run_id`, `history.*` for every run."""

from sojourn.schemas.tables.declaration import SLACK, Column, Declaration

_MODEL = Column("model", "VARCHAR", "The model's name in the study file", nullable=False)


def _bounds(of: str, low: str = "conf_low", high: str = "conf_high", around: str = "estimate") -> tuple[Column, Column]:
    slack = f"{SLACK} * (1 + abs({around}))"
    rule = (f"interval_holds_{around}", f"{low} - {around} <= {slack} AND {around} - {high} <= {slack}")
    return (
        Column(low, "DOUBLE", f"Lower end of the 95% interval of {of}"),
        Column(high, "DOUBLE", f"Upper end of the 95% interval of {of}", rules=(rule,)),
    )


def _probability(name: str, comment: str) -> Column:
    return Column(name, "DOUBLE", comment, minimum=0, maximum=1)


def _error(name: str, comment: str) -> Column:
    return Column(name, "DOUBLE", comment, minimum=0)


_IS_PROBABILITY = (
    "probability_in_0_1",
    f"quantity NOT IN ('survival', 'incidence', 'ever') OR estimate BETWEEN -{SLACK} AND 1 + {SLACK}",
)


MODELS = Declaration(
    "models",
    "A row for each model, failed ones too",
    (
        _MODEL,
        Column("kind", "VARCHAR", "The estimator", nullable=False),
        Column("status", "VARCHAR", "ok or failed", nullable=False, values=("ok", "failed")),
        Column("message", "VARCHAR", "Why the model failed, or its warnings, one to a line"),
        Column("n_persons", "BIGINT", "People with a fitted row"),
        Column("n_rows", "BIGINT", "Rows fitted"),
        Column("n_events", "BIGINT", "Events among the fitted rows, unweighted"),
        Column("n_dropped", "BIGINT", "Rows left out for a missing covariate"),
        Column("n_parameters", "INTEGER", "Parameters, not counting collinear terms and empty cells"),
        Column("log_likelihood", "DOUBLE", "Log-likelihood at the estimate; weights are scaled to a mean of 1"),
        Column("deviance", "DOUBLE", "-2 log-likelihood of the single rows"),
        Column("aic", "DOUBLE", "deviance + 2 n_parameters; NULL under weights"),
        Column("bic", "DOUBLE", "deviance + n_parameters log(n_events); NULL under weights"),
        Column("spec", "VARCHAR", "The model's keys, as JSON"),
        Column("variance", "VARCHAR", "Source of the standard errors: model, cluster, design, replicate or bootstrap"),
        Column("df", "DOUBLE", "The design's degrees of freedom for t and F; NULL where the normal law is used"),
    ),
    ("model",),
)

COEFFICIENTS = Declaration(
    "coefficients",
    "A row for each term of each model, in the model's order",
    (
        _MODEL,
        Column("term", "VARCHAR", "The term, as formulaic names it", nullable=False),
        Column("estimate", "DOUBLE", "NULL if the data cannot estimate the term: see note"),
        _error("std_error", "Standard error, of the kind in models.variance"),
        Column("statistic", "DOUBLE", "estimate / std_error"),
        _probability("p_value", "Two-sided p-value against 0"),
        *_bounds("the estimate"),
        Column("note", "VARCHAR", "Why the estimate is NULL, or a caution about it"),
    ),
    ("model", "term"),
)

COVARIANCE = Declaration(
    "covariance",
    "The covariance matrix of the terms that have an estimate",
    (
        _MODEL,
        Column("term", "VARCHAR", "The row's term", nullable=False),
        Column("other_term", "VARCHAR", "The column's term", nullable=False),
        Column("value", "DOUBLE", "The covariance of the two estimates"),
    ),
    ("model", "term", "other_term"),
)

COMPARISONS = Declaration(
    "comparisons",
    "Tests of a model against one nested in it",
    (
        _MODEL,
        Column("against", "VARCHAR", "The nested model", nullable=False),
        Column("test", "VARCHAR", "likelihood_ratio or wald", nullable=False, values=("likelihood_ratio", "wald")),
        Column("chi2", "DOUBLE", "The test statistic"),
        Column("df", "INTEGER", "Restrictions tested"),
        _probability("p_value", "From the chi-square law, or from F under a survey design"),
    ),
    ("model", "against", "test"),
)

LIFE_TABLE = Declaration(
    "life_table",
    "Life tables and Kaplan-Meier estimates",
    (
        _MODEL,
        Column("stratum", "VARCHAR", "The values of `by` joined with ', '; 'all' without it", nullable=False),
        Column("period", "DOUBLE", "The period; on uneven or fractional times, the exit time", nullable=False),
        Column("at_risk", "DOUBLE", "Spells at risk; under weights, the sum of their weights"),
        Column("events", "DOUBLE", "Spells that end in the event in this period"),
        Column("censored", "DOUBLE", "Spells that leave the risk set after this period without the event"),
        _probability("hazard", "events / at_risk"),
        _error("hazard_se", "Standard error of the hazard"),
        _probability("survival", "P(T > period)"),
        _error("survival_se", "Standard error of survival"),
        *_bounds("the hazard", "hazard_low", "hazard_high", "hazard"),
        *_bounds("survival", "survival_low", "survival_high", "survival"),
    ),
    ("model", "stratum", "period"),
)

CURVES = Declaration(
    "curves",
    "Fitted and empirical curves",
    (
        _MODEL,
        Column("profile", "VARCHAR", "The profile or stratum that the curve is for", nullable=False),
        Column("quantity", "VARCHAR", "What the curve shows: hazard, survival, incidence and others", nullable=False),
        Column("time", "DOUBLE", "Time on the model's clock", nullable=False),
        Column("estimate", "DOUBLE", "The curve's value", rules=(_IS_PROBABILITY,)),
        *_bounds("the estimate"),
        _error("std_error", "Standard error of the estimate"),
    ),
    ("model", "profile", "quantity", "time"),
)

STATISTICS = Declaration(
    "statistics",
    "Medians, tests, checks of assumptions and counts of rows left out",
    (
        _MODEL,
        Column("name", "VARCHAR", "The statistic; a stratum or profile follows in square brackets", nullable=False),
        Column("value", "DOUBLE", "Its value; NULL if the data does not determine it"),
    ),
    ("model", "name"),
)

ELAPSED = Declaration(
    "elapsed",
    "The expected unseen part of each left-censored spell; joins to spells on person_id and spell",
    (
        _MODEL,
        Column("person_id", "VARCHAR", "The person", nullable=False),
        Column("spell", "INTEGER", "The person's spell", nullable=False),
        Column("expected_elapsed", "DOUBLE", "Expected time in the state before it was first seen; NULL if infinite"),
    ),
    ("model", "person_id", "spell"),
)

CLASSES = Declaration(
    "classes",
    "Under mass points, each person's chance of being in each class, given their fitted periods",
    (
        _MODEL,
        Column("person_id", "VARCHAR", "The person", nullable=False),
        Column("class", "INTEGER", "The class, from 1 for the largest", nullable=False, minimum=1),
        Column("probability", "DOUBLE", "The chance; a person's add up to 1", minimum=0, maximum=1),
    ),
    ("model", "person_id", "class"),
)

MARGINS = Declaration(
    "margins",
    "Predictions averaged over the fitted sample, with one covariate set for everyone",
    (
        _MODEL,
        Column("variable", "VARCHAR", "The covariate", nullable=False),
        Column("level", "VARCHAR", "The value that it is set to; NULL for a slope"),
        Column("outcome", "VARCHAR", "The destination of a multinomial's hazard, slope or incidence; otherwise NULL"),
        Column(
            "quantity",
            "VARCHAR",
            "slope; or hazard, survival, incidence or restricted_mean, each also as _difference from the first level",
            nullable=False,
        ),
        Column(
            "time", "DOUBLE", "Time on the model's clock, or a restricted mean's horizon; NULL for hazards and slopes"
        ),
        Column("estimate", "DOUBLE", "NULL if the data does not determine it", rules=(_IS_PROBABILITY,)),
        _error("std_error", "Standard error, with the covariates held fixed"),
        *_bounds("the estimate"),
    ),
    ("model", "variable", "level", "outcome", "quantity", "time"),
)

EXPECTANCIES = Declaration(
    "expectancies",
    "Multistate life tables: the expected time in each state over a span of the clock",
    (
        _MODEL,
        Column("profile", "VARCHAR", "The profile; 'all' if the clock is the only covariate", nullable=False),
        Column("start", "VARCHAR", "The state at the span's beginning, or 'all' for their mixture", nullable=False),
        Column("state", "VARCHAR", "The state that the quantity is about", nullable=False),
        Column(
            "quantity",
            "VARCHAR",
            "time: the expected time in the state. ever: the chance of being in it at some point of the grid",
            nullable=False,
            values=("time", "ever"),
        ),
        Column("estimate", "DOUBLE", "NULL if the data does not determine it", minimum=0, rules=(_IS_PROBABILITY,)),
        _error("std_error", "Standard error, with the mixture of 'all' held fixed"),
        *_bounds("the estimate"),
    ),
    ("model", "profile", "start", "state", "quantity"),
)

FLOWS = Declaration(
    "flows",
    "State shares and gross flows",
    (
        _MODEL,
        Column("stratum", "VARCHAR", "The values of `by` joined with ', '; 'all' without it", nullable=False),
        Column("state", "VARCHAR", "The state at a wave, or at a period's start", nullable=False),
        Column("next_state", "VARCHAR", "The state at the period's end; NULL for a share"),
        Column(
            "quantity",
            "VARCHAR",
            "share: of the observed waves, those in state. probability: of its periods, those that end in next_state",
            nullable=False,
            values=("share", "probability"),
        ),
        Column("n", "BIGINT", "Rows in the numerator, unweighted", minimum=0),
        Column("estimate", "DOUBLE", "The weighted share", minimum=0, maximum=1),
        _error("std_error", "Standard error, of the kind in models.variance"),
        *_bounds("the estimate"),
    ),
    ("model", "stratum", "state", "next_state", "quantity"),
)

SUPPORT = Declaration(
    "support",
    "Under [report] min_cell, the parts of each model that rest on too few people",
    (
        _MODEL,
        Column("part", "VARCHAR", "stratum, or term: one that too few people have or lack", values=("stratum", "term")),
        Column("name", "VARCHAR", "The stratum or the term", nullable=False),
        Column("first", "DOUBLE", "The time from which a stratum has enough people at risk"),
        Column("last", "DOUBLE", "The time up to which it has; NULL if it never has"),
    ),
    ("model", "part", "name"),
)

PREDICTORS = Declaration(
    "predictors",
    "What a model needs to predict for new data without refitting",
    (_MODEL, Column("predictor", "VARCHAR", "The learned formula, parameters and covariance, as JSON", nullable=False)),
    ("model",),
)

RESULTS = {
    table.name: table
    for table in (
        MODELS,
        COEFFICIENTS,
        COVARIANCE,
        COMPARISONS,
        LIFE_TABLE,
        CURVES,
        STATISTICS,
        MARGINS,
        EXPECTANCIES,
        FLOWS,
        ELAPSED,
        CLASSES,
        SUPPORT,
        PREDICTORS,
    )
}
