"""Readers of source files. Each turns one format into batches; `formats.open_reader` picks the reader."""
