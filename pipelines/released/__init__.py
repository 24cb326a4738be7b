"""Modules that have moved, under their released names. `sojourn.pipelines` also looks for its modules here."""
