"""From a panel to person-waves, spells, periods and recurrence times. `derive_tables` does it for a plain frame."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sojourn.schemas.derived import Tables
    from sojourn.transforms.frames import derive_tables

__all__ = ["Tables", "derive_tables"]


def __getattr__(name: str) -> Any:
    if name in __all__:
        from sojourn.transforms import frames

        return getattr(frames, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
