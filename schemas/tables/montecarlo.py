"""The tables that `sojourn montecarlo` fills, in `results` and `history`. Every figure is from simulated data."""

from sojourn.schemas.tables.declaration import Column, Declaration

_ESTIMATOR = Column("estimator", "VARCHAR", "The estimator", nullable=False)
_DRAWS = (
    Column("seed", "BIGINT", "The seed that all samples follow from", nullable=False),
    Column("n_draws", "BIGINT", "Samples drawn", nullable=False),
    Column("n_failed", "BIGINT", "Samples with no estimate, which the other columns leave out", nullable=False),
)
_COVERAGE = (
    Column("coverage", "DOUBLE", "Share of the 95% intervals that hold the truth", minimum=0, maximum=1),
    Column("coverage_mc_error", "DOUBLE", "Monte Carlo standard error of coverage"),
)

RATES = Declaration(
    "montecarlo_rates",
    "Tuma and Hannan's (1979) Tables 1 and 2, simulated anew: estimators of a constant rate of 1",
    (
        Column("paper_table", "INTEGER", "The paper's table", nullable=False, values=(1, 2)),
        Column("design", "VARCHAR", "Table 1: the share censored. Table 2: the year observed", nullable=False),
        _ESTIMATOR,
        Column("n_persons", "INTEGER", "People in a sample", nullable=False),
        *_DRAWS,
        Column("mean", "DOUBLE", "Mean of the estimates"),
        Column("mean_mc_error", "DOUBLE", "Monte Carlo standard error of mean"),
        Column("variance", "DOUBLE", "Variance of the estimates"),
        Column("variance_mc_error", "DOUBLE", "Monte Carlo standard error of variance"),
        *_COVERAGE,
        Column("paper_mean", "DOUBLE", "The mean in the paper, of 200 samples"),
        Column("paper_variance", "DOUBLE", "The variance in the paper"),
        Column("mean_z", "DOUBLE", "paper_mean - mean, in Monte Carlo errors of the two studies together"),
        Column("variance_z", "DOUBLE", "paper_variance - variance likewise, allowing for the paper's rounding"),
    ),
    ("paper_table", "design", "estimator", "n_persons"),
)

TRUNCATION = Declaration(
    "montecarlo_truncation",
    "Four ways to treat left-censored spells, on simulated Weibull spells",
    (
        Column("true_law", "VARCHAR", "The law that the elapsed times were drawn from", nullable=False),
        Column("shape", "DOUBLE", "The true Weibull shape", nullable=False),
        _ESTIMATOR,
        Column("term", "VARCHAR", "The parameter", nullable=False),
        Column("truth", "DOUBLE", "Its true value", nullable=False),
        *_DRAWS,
        Column("bias", "DOUBLE", "Mean of the estimates, less the truth"),
        Column("bias_mc_error", "DOUBLE", "Monte Carlo standard error of bias"),
        Column("sd", "DOUBLE", "Standard deviation of the estimates"),
        Column("mean_std_error", "DOUBLE", "Mean of the standard errors that the fits reported"),
        Column("rmse", "DOUBLE", "Root mean squared error"),
        Column("rmse_mc_error", "DOUBLE", "Monte Carlo standard error of rmse"),
        *_COVERAGE,
        Column("law_rejected", "DOUBLE", "Share of samples whose test of the law of elapsed time has p below 0.05"),
    ),
    ("true_law", "shape", "estimator", "term"),
)

MONTECARLO = {table.name: table for table in (RATES, TRUNCATION)}
