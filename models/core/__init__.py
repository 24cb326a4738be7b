"""What every kind of model shares: its rows, its formula, Newton's method, survey variances and its result."""
