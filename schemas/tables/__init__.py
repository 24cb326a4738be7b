"""Each table of the warehouse, declared once. Its DDL, comments, pandera schema and manual page all come from here."""
