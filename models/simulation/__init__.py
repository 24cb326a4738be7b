"""Seeded panels with known parameters."""
