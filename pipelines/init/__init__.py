"""`sojourn init`: look at a file and write a study that runs."""
