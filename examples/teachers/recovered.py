"""Print Model G as fitted to the simulated cohort, beside the published values that the cohort was drawn from."""

from pathlib import Path

from rich.console import Console
from rich.table import Table

from sojourn.models.simulation.teachers import MODEL_G
from sojourn.warehouse import Warehouse

with Warehouse(Path(__file__).with_name("teachers.duckdb")) as warehouse:
    rows = warehouse.rows("SELECT term, estimate, std_error FROM results.coefficients WHERE model = 'G'")
fitted = {term: (estimate, error) for term, estimate, error in rows}

table = Table(title="Model G: Willett and Singer (1995, Table 2), and as recovered", box=None)
table.add_column("term")
for heading in ("paper", "(SE)", "simulated", "(SE)", "distance in SEs"):
    table.add_column(heading, justify="right")
for term, (name, published, published_error) in MODEL_G.items():
    estimate, error = fitted[term]
    distance = (estimate - published) / error
    table.add_row(
        name, f"{published:.2f}", f"({published_error:.2f})", f"{estimate:.2f}", f"({error:.2f})", f"{distance:+.1f}"
    )
Console().print(table)
