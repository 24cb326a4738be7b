"""What every estimator shares: rows, formulas, maximisation, variances and results."""
