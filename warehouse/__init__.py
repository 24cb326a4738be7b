"""Source files in, one DuckDB file out: readers, the store, publishing, migrations and pulls."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sojourn.warehouse.reading import Table, Warehouse

__all__ = ["Table", "Warehouse"]


def __getattr__(name: str) -> Any:
    # Deferred, so that `sojourn --help` does not import DuckDB.
    if name in __all__:
        from sojourn.warehouse import reading

        return getattr(reading, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
