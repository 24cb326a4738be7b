"""The DuckDB file: built in private, published in one step, and migrated from earlier formats."""
