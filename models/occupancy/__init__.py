"""Multistate life tables: where people will be along a clock, and how long they will spend in each state."""
