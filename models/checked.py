"""A model's tables, held to their declarations before they are stored."""

import polars as pl

from sojourn.models.fitted import Fitted
from sojourn.schemas.tables.results import RESULTS
from sojourn.schemas.tables.validation import InvalidTableError, check_frame


def checked(model: Fitted) -> Fitted:
    """The model itself; or a failed one with no estimates, if a result is impossible, as a probability of 1.2 is."""
    try:
        for name, rows in model.tables.items():
            check_frame(RESULTS[name], rows)
    except InvalidTableError as error:
        tables = {name: rows.clear() for name, rows in model.tables.items()}
        tables["models"] = model.tables["models"].with_columns(status=pl.lit("failed"), message=pl.lit(str(error)))
        return Fitted(model.name, model.spec, tables)
    return model
