"""Event-history analysis for panel surveys."""
