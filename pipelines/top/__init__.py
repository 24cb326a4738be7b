"""Event-history analysis for panel surveys.

>>> import sojourn as sj
>>> fit = sj.fit(frame, kind="cox", duration="weeks", event="arrest", formula="age + aid")
>>> warehouse = sj.open(sj.run("study.toml"))
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sojourn.pipelines import run
    from sojourn.pipelines.notebook.frames import derive_tables, fit, fit_models
    from sojourn.pipelines.notebook.result import Fit
    from sojourn.pipelines.notebook.stored import Results
    from sojourn.pipelines.notebook.stored import open as open
    from sojourn.schemas.errors import (
        DataError,
        FitError,
        PassingError,
        RefusalError,
        SojournError,
        SojournWarning,
        StudyError,
    )
    from sojourn.schemas.study import Study
    from sojourn.schemas.tables.catalogue import table_schema

    __version__: str

# `open` is left out, so that a star import does not hide the built-in one.
__all__ = [
    "DataError",
    "Fit",
    "FitError",
    "PassingError",
    "RefusalError",
    "Results",
    "SojournError",
    "SojournWarning",
    "Study",
    "StudyError",
    "derive_tables",
    "fit",
    "fit_models",
    "run",
    "table_schema",
]

_HOMES = {
    **dict.fromkeys(("derive_tables", "fit", "fit_models"), "pipelines.notebook.frames"),
    **dict.fromkeys(("Results", "open"), "pipelines.notebook.stored"),
    **{name: "schemas.errors" for name in __all__ if name.endswith(("Error", "Warning"))},
    "Fit": "pipelines.notebook.result",
    "run": "pipelines",
    "Study": "schemas.study",
    "table_schema": "schemas.tables.catalogue",
}


def __dir__() -> list[str]:
    return [*_HOMES, "__version__"]


# Hidden from type checkers, which would otherwise take any misspelt name for one of these.
if not TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name == "__version__":
            return import_module("importlib.metadata").version("sojourn")
        if name not in _HOMES:
            raise AttributeError(f"module 'sojourn' has no attribute {name!r}")
        return getattr(import_module(f"sojourn.{_HOMES[name]}"), name)
