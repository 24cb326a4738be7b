"""Estimators: frames in, a result out."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from sojourn.models.fitted import Fitted
    from sojourn.models.frames import fit, fit_models

__all__ = ["Fitted", "fit", "fit_models"]


def __getattr__(name: str) -> Any:
    # Loaded on first use, so that importing one sub-package stays quick.
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from sojourn.models import fitted, frames

    return getattr(fitted if name == "Fitted" else frames, name)
