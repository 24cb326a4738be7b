"""Variables over a grid with a row for every person at every wave: series, windows, groups and links."""
