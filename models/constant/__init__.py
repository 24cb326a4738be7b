"""Tuma and Hannan's (1979) estimators of a constant rate."""
