"""Sizes past which input is refused at once. Each is far above real use; docs/reference/limits.md lists them."""

MAX_COLUMNS = 40_000
MAX_LINE_BYTES = 16 * 2**20
MAX_WAVES = 50_000
MAX_STATES = 1_000
MAX_PERIODS_PER_SPELL = 50_000
MAX_PARAMETERS = 5_000
MAX_DICTIONARY_BYTES = 64 * 2**20
MAX_STUDY_BYTES = 16 * 2**20
