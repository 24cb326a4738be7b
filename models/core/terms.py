"""A formula learned on all of a model's rows, so that every batch, profile and new row gets the same columns."""

from collections.abc import Iterable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import polars as pl
from formulaic import Formula, ModelSpec
from formulaic.materializers.types import FactorValues
from formulaic.parser.types import Factor, Term
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, changes_in, distinct, fixed_within, floats, group_rows, run_starts
from sojourn.models.core.formula import FAULTS, Parsed, as_pandas, parse, unworkable
from sojourn.models.core.learning import learned
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.meaning import as_float
from sojourn.models.core.person_matrix import PersonMatrix
from sojourn.models.core.shards import Shards
from sojourn.schemas.errors import FitError, StudyError, listing, nearest
from sojourn.schemas.limits import MAX_PARAMETERS
from sojourn.schemas.study.section import code_text

# Past this many cells, another variable is cheaper as a dense column.
_MOST_CELLS = 20_000


class _Parts(NamedTuple):
    # The variables that make the cells.
    discrete: list[str]
    by_cell: ModelSpec
    by_row: ModelSpec
    by_person: ModelSpec


class Terms:
    """`prototype` holds a row for each level of each factor; `state` is what center(), bs() and the like learned."""

    def __init__(
        self, text: str, prototype: pl.DataFrame, state: dict[str, Any], discrete: Iterable[str], plain: bool = False
    ) -> None:
        self.text, self._prototype, self._state, self._discrete = text, prototype, state, list(discrete)
        self.parsed, self._plain = parse(text, plain), plain
        self._spec: ModelSpec = _evaluate(self.parsed, self.parsed.formula, prototype, state).model_spec
        self.names: list[str] = list(self._spec.column_names)
        self._split: dict[tuple[str, ...], _Parts] = {}
        self._last_cells: tuple[ModelSpec, pl.DataFrame, sparse.csr_array] | None = None
        if len(self.names) > MAX_PARAMETERS:
            raise FitError(f"the formula has {len(self.names):,} columns, past the limit of {MAX_PARAMETERS:,}.")

    def __reduce__(self) -> tuple[Any, ...]:
        return Terms, (self.text, self._prototype, self._state, self._discrete, self._plain)

    @classmethod
    def learn(cls, text: str, rows: Shards[pl.DataFrame]) -> Self:
        parsed = parse(text)
        names = parsed.variables
        head = rows.first(lambda frame: frame.select(*names, _row=pl.int_range(pl.len())).head(50_000))
        state = learned(parsed, rows)
        kinds = _evaluate(parsed, parsed.formula, head.head(2), state).model_spec.encoder_state
        categorical = [factor for factor, (kind, _) in kinds.items() if kind is Factor.Kind.CATEGORICAL]
        found = list(rows.map(partial(_examples, parsed, categorical, state))) if categorical else []
        examples = [head.head(1)]
        for factor, parts in zip(categorical, zip(*found, strict=True), strict=True):
            levels = _levels(parsed, factor, pl.concat(parts).unique(), state)
            examples.append(levels.join(head.head(1).drop(levels.columns), how="cross").select(head.columns))
        discrete = list(dict.fromkeys(name for factor in categorical for name in parsed.factors[factor]))
        sizes = {name: head[name].n_unique() for name in names}
        cells = np.prod([float(sizes[name]) for name in discrete])
        for name in sorted(set(names) - set(discrete), key=lambda name: (sizes[name], name)):
            cells *= sizes[name]
            if cells <= _MOST_CELLS:
                discrete.append(name)
        return cls(text, pl.concat(examples), state, discrete)

    def lesser(self, text: str, rows: Shards[pl.DataFrame]) -> "Terms":
        """Another formula on the rows that this one was learned on. With no other factor, they need not be read."""
        if parse(text).factors.keys() <= self.parsed.factors.keys() | {"1"}:
            return Terms(text, self._prototype, self._state, self._discrete)
        return self.learn(text, rows)

    @property
    def variables(self) -> list[str]:
        return self.parsed.variables

    @property
    def all_discrete(self) -> bool:
        """Whether the rows fall into few enough cells to be worth collapsing."""
        return set(self.variables) <= set(self._discrete)

    @property
    def categorical(self) -> set[str]:
        """The columns in factors that have levels."""
        kinds = self._spec.encoder_state.items()
        return {
            name
            for factor, (kind, _) in kinds
            if kind is Factor.Kind.CATEGORICAL
            for name in self.parsed.factors[factor]
        }

    @cached_property
    def constant(self) -> Floats | None:
        """The coefficients that give a column of ones: the intercept's, or those of one factor's full dummies."""
        example = _evaluate(self.parsed, self._spec, self._prototype, self._state).toarray()
        for term, columns in self._spec.term_indices.items():
            kinds = [self._spec.encoder_state.get(factor.expr, [None])[0] for factor in term.factors]
            if Factor.Kind.NUMERICAL not in kinds and (example[:, columns].sum(axis=1) == 1).all():
                return np.isin(np.arange(len(self.names)), columns).astype(float)
        return None

    def matrix(self, frame: pl.DataFrame, *, by_person: bool = False) -> Matrix:
        """With `by_person`, columns that are fixed within each person may be held once for each."""
        starts: Ints = np.empty(0, np.intp)
        fixed: list[str] = []
        if by_person and len(self._parts(()).by_row.column_names) > 1:
            starts = run_starts(frame["person_no"].to_numpy())
            fixed = fixed_within(frame, self.variables, starts)
        parts = self._parts(tuple(fixed))
        cell, member = group_rows(frame, parts.discrete)
        cell_columns, row_columns, person_columns = map(self._columns, (parts.by_cell, parts.by_row, parts.by_person))
        by_cell = sparse.csr_array((len(member), len(cell_columns)))
        if len(cell_columns) and frame.height:
            cells = frame.select(*parts.discrete, _row=pl.repeat(0, pl.len()))[member]
            by_cell = self._of_cells(parts.by_cell, cells)
        by_row, once = self._dense(parts.by_row, frame), self._dense(parts.by_person, frame[starts])
        bad = [*cell_columns[by_cell.indices[~np.isfinite(by_cell.data)]], *row_columns[~np.isfinite(by_row).all(1)]]
        if bad := [*bad, *person_columns[~np.isfinite(once).all(1)]]:
            raise FitError(
                f"{listing(self.names[column] for column in sorted(set(bad)))}: not a finite number in some rows, "
                "as with the logarithm of 0. Mend the formula, or leave those rows out with `where`."
            )
        x = Matrix(cell.astype(np.int32), by_cell, cell_columns, by_row, row_columns)
        return PersonMatrix.of(x, np.append(starts, frame.height), once.T, person_columns) if len(once) else x

    def new_matrix(self, frame: pl.DataFrame, place: str) -> Floats:
        """The dense matrix of rows that were not fitted, with NaN where a covariate is missing."""
        frame = self._typed(frame, place)
        result = np.full((frame.height, len(self.names)), np.nan)
        try:
            missing = self.parsed.missing(frame, undefined=not self._plain)
            result[~missing.to_numpy()] = self.matrix(frame.filter(~missing)).dense()
        except FitError as error:
            raise StudyError(f"{place}: {error}") from None
        return result

    def _typed(self, frame: pl.DataFrame, place: str) -> pl.DataFrame:
        """With each covariate in the type that it had in the fitted rows."""
        for name in self.variables:
            if name not in frame.columns:
                raise StudyError(
                    f"{place}: no value for {name!r}, which the formula uses. {nearest(name, frame.columns)}"
                )
        return frame.with_columns(self._as_fitted(frame[name], place) for name in self.variables)

    def to_json(self) -> dict[str, Any]:
        rows = as_pandas(self._prototype, self._prototype.columns, self.parsed.lenient)
        return {
            "formula": self.text,
            "prototype": pl.from_pandas(rows).to_dict(as_series=False),
            "state": _pack(self._state),
            "discrete": self._discrete,
            "plain": self._plain,
        }

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> Self:
        prototype, state = pl.DataFrame(stored["prototype"]), _unpack(stored["state"])
        return cls(stored["formula"], prototype, state, stored["discrete"], stored.get("plain", True))

    def _parts(self, fixed: tuple[str, ...]) -> _Parts:
        """The terms, by how they are held, if these variables are fixed within a person."""
        if fixed not in self._split:
            held: dict[str, list[Term]] = {"by_cell": [], "by_row": [], "by_person": []}
            discrete, levelled = set[str](), self.categorical
            for term in self.parsed.formula:
                used = {name for factor in term.factors for name in self.parsed.factors[factor.expr]}
                in_cells = used <= set(self._discrete)
                if used and used <= set(fixed) and not (in_cells and used & levelled):
                    held["by_person"].append(term)
                else:
                    held["by_cell" if in_cells else "by_row"].append(term)
                    discrete |= used if in_cells else set()
            specs = (
                self._spec.subset(Formula(terms, _ordering="none")).update(output=output)
                for terms, output in zip(held.values(), ("sparse", "numpy", "numpy"), strict=True)
            )
            self._split[fixed] = _Parts([name for name in self._discrete if name in discrete or not fixed], *specs)
        return self._split[fixed]

    def _of_cells(self, spec: ModelSpec, cells: pl.DataFrame) -> sparse.csr_array:
        """Most batches of a large panel have the same cells, and formulaic is slow to start."""
        last = self._last_cells
        if last is None or last[0] is not spec or not last[1].equals(cells):
            found = sparse.csr_array(_evaluate(self.parsed, spec, cells, self._state), dtype=np.float64)
            last = self._last_cells = spec, cells, found
        return last[2].copy()

    def _columns(self, part: ModelSpec) -> Ints:
        return np.array([column for term in part.formula for column in self._spec.term_indices[term]], dtype=np.intp)

    def _dense(self, spec: ModelSpec, frame: pl.DataFrame) -> Floats:
        """A row for each column. Plain covariates skip formulaic and its copies."""
        if not (frame.height and spec.column_names):
            return np.empty((len(spec.column_names), frame.height))
        if all(name in self.variables for name in spec.column_names) and all(
            t.degree == len(t.factors) == 1 for t in spec.formula
        ):
            return np.array([floats(frame, name) for name in spec.column_names])
        used = list(
            {name for term in spec.formula for factor in term.factors for name in self.parsed.factors[factor.expr]}
        )
        starts = changes_in(frame, used)
        # Such a term as age:state is worked out once for each spell.
        rows = frame if 2 * len(starts) > frame.height else frame.select(*used, _row=pl.int_range(pl.len()))[starts]
        values = np.ascontiguousarray(_evaluate(self.parsed, spec, rows, self._state).T, dtype=np.float64)
        return values if rows is frame else np.repeat(values, np.diff(starts, append=frame.height), axis=1)

    def _as_fitted(self, column: pl.Series, place: str) -> pl.Series:
        fitted = self._prototype[column.name].dtype
        if not (fitted.is_numeric() or fitted == pl.Boolean):
            levels = column.unique().drop_nulls()
            texts = [code_text(level) for level in levels]
            return column.replace_strict(levels, texts, default=None, return_dtype=pl.String)
        if column.dtype == pl.String:
            raise StudyError(f"{place}: {column.name!r} is a number in the fitted rows, not text.")
        numbers = column.cast(pl.Float64).fill_nan(None)
        return numbers.cast(pl.Int64) if fitted.is_integer() and (numbers == numbers.floor()).all() else numbers


def _evaluate(parsed: Parsed, what: Any, frame: pl.DataFrame, state: dict[str, Any]) -> Any:
    spec = what if isinstance(what, ModelSpec) else ModelSpec(formula=what, output="sparse", na_action="ignore")
    values = parsed.values([factor.expr for term in spec.formula for factor in term.factors], frame, state)
    for factor, value in values.items():
        # formulaic would code a level that it does not know as the reference.
        if known := spec.encoder_state.get(factor, (None, {}))[1].get("categories"):
            found = _unwrapped(value)
            if len(unknown := found[~found.isin(known)].unique()):
                raise FitError(f"the fitted rows have no level {listing(map(repr, unknown.tolist()))} of {factor}.")
    context = {name: value if isinstance(value, FactorValues) else as_float(value) for name, value in values.items()}
    try:
        with np.errstate(all="ignore"):
            return spec.get_model_matrix(pd.DataFrame(index=pd.RangeIndex(frame.height)), context=context)
    except FAULTS as error:
        raise unworkable("the formula", error) from None


def _alone(parsed: Parsed, expression: str) -> Any:
    factor = next(factor for term in parsed.formula for factor in term.factors if factor.expr == expression)
    return Formula([Term([factor])])


def _examples(parsed: Parsed, factors: list[str], state: dict[str, Any], frame: pl.DataFrame) -> list[pl.DataFrame]:
    """Rows with each factor's levels. A factor such as C(income > 0) has few, whatever its column has."""
    found = [distinct(frame, parsed.factors[factor]) for factor in factors]
    return [
        _one_of_each(parsed, factor, rows, state) if rows.height > MAX_PARAMETERS else rows
        for factor, rows in zip(factors, found, strict=True)
    ]


def _one_of_each(parsed: Parsed, factor: str, rows: pl.DataFrame, state: dict[str, Any]) -> pl.DataFrame:
    levels = _unwrapped(parsed.values([factor], rows, state)[factor])
    return rows[np.flatnonzero(~levels.duplicated().to_numpy())]


def _unwrapped(value: Any) -> pd.Series:
    return pd.Series(value.__wrapped__ if isinstance(value, FactorValues) else value)


def _levels(parsed: Parsed, factor: str, values: pl.DataFrame, state: dict[str, Any]) -> pl.DataFrame:
    """One row for each level of a factor."""
    values = values.sort(values.columns)
    if factor in (values.columns[0], f"C({values.columns[0]})"):
        rows = np.arange(values.height)
    else:
        dummies = sparse.csc_array(_evaluate(parsed, _alone(parsed, factor), values, state))
        rows = np.unique(dummies.indices[dummies.indptr[:-1][np.diff(dummies.indptr) > 0]])
    if len(rows) > MAX_PARAMETERS:
        raise FitError(f"{factor} has {len(rows):,} levels, past the limit of {MAX_PARAMETERS:,}. Is it a number?")
    return values[rows]


def _pack(value: Any) -> Any:
    """As JSON, which alone would lose integer keys and arrays."""
    if isinstance(value, dict):
        return {"items": [[_pack(key), _pack(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple):
        return [_pack(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _unpack(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if "array" in value else {key: _unpack(item) for key, item in value["items"]}
    return value
