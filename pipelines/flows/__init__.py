"""Prefect: the flow of a run, the server that it reports to, and schedules."""
