"""What the other parts agree on: the study file, the tables, the limits and the errors."""
