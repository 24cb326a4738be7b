"""Cox's partial likelihood on start-stop rows.

Written here because statsmodels' PHReg takes no weights and counts a row as at risk at its own entry, and lifelines'
baseline and robust errors ignore entry.
"""
