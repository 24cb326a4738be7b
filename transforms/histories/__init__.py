"""A batch of whole persons as person-waves, spells, periods and recurrence times."""
