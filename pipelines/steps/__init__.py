"""The steps of a run, in order, and the keys that decide which are repeated."""
