"""A published warehouse for people to read: in the terminal, as a report, and as predictions."""
