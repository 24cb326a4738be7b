"""Seeded simulation studies of the estimators, as pure functions."""
