"""The keys of a study file, described for the manual and for editors."""
