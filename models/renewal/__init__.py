"""What is particular to recurrence times (Allison 1985): their law, their residuals and their rules."""
