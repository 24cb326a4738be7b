"""A study's expressions: parsed and typed by DuckDB, with their faults put into plain words."""
