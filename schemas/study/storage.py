"""`[storage]`: where the derived tables are kept. It changes no result."""

from typing import Literal

from sojourn.schemas.study.section import Section


class Keeping(Section):
    tables: Literal["warehouse", "parquet"] = "warehouse"
    """With `"parquet"`, they are files in a folder beside the warehouse, which a cluster's workers write and read
    themselves. The warehouse shows them under the same names."""
