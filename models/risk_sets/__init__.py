"""Estimators that assume no law for the durations: Kaplan and Meier's, Aalen and Johansen's, Turnbull's, Miller's."""
