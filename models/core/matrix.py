"""A model matrix that never holds its dummies densely.

Columns that depend only on a few discrete variables are stored once for each cell of those variables, so X'WX costs
a few `bincount`s however many period dummies there are. No library that formulaic feeds does this without copying.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, tally

_CHUNK = 65_536


@dataclass(frozen=True)
class Matrix:
    """Row i is `by_cell[cell[i]]` in the columns `cell_columns`, and `by_row[:, i]` in the columns `row_columns`."""

    cell: Ints
    by_cell: sparse.csr_array
    cell_columns: Ints
    by_row: Floats
    row_columns: Ints
    # If some rows hold outliers: a factor on each row's weight that brings it down to the size of the others.
    damping: Floats | None = None

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), len(self.cell_columns) + len(self.row_columns)

    def dot(self, beta: Floats) -> Floats:
        """X beta."""
        result: Floats = (self.by_cell @ beta[self.cell_columns]).take(self.cell)
        if len(self.row_columns):
            dense = beta[self.row_columns]
            result += dense @ self.by_row if len(dense) > 1 else dense[0] * self.by_row[0]
        return result

    def reach(self, beta: Floats, enough: float) -> float:
        """The largest |X beta|, or a bound on it if that is below `enough`."""
        bound = np.abs(self.by_cell @ beta[self.cell_columns]).max() + np.abs(beta[self.row_columns]) @ self._largest
        return float(bound if bound < enough else np.abs(self.dot(beta)).max())

    def tdot(self, values: Floats) -> Floats:
        """X' values."""
        return np.asarray(self.expand(self.reduce([values]))[0])

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        return self.expand_gram(self.reduce_gram(weights))

    def chunks(self) -> Iterator[tuple[slice, "Matrix"]]:
        """Runs of rows that fit the processor's cache. What `reduce` and `reduce_gram` give for them adds up."""
        size = max(_CHUNK, 4 * self.by_cell.shape[0])
        for start in range(0, len(self.cell), size):
            rows = slice(start, start + size)
            yield rows, self.sliced(rows)

    def sliced(self, rows: slice) -> "Matrix":
        return replace(self, cell=self.cell[rows].astype(np.intp), by_row=self.by_row[:, rows])

    def reduce(self, vectors: Iterable[Floats]) -> Floats:
        """For each vector, its sum in each cell and then its product with each dense column."""
        return np.array([np.append(self._by_cells(values), self.by_row @ values) for values in vectors])

    def reduce_gram(self, weights: Floats) -> Floats:
        weighted = self.by_row * weights
        cells = np.array([self._by_cells(values) for values in (weights, *weighted)])
        return np.hstack([cells, np.vstack([np.zeros(len(weighted)), weighted @ self.by_row.T])])

    def expand(self, reduced: Floats) -> Floats:
        """X' v for each vector v that was reduced."""
        result, n_cells = np.empty((len(reduced), self.shape[1])), self.by_cell.shape[0]
        result[:, self.cell_columns] = reduced[:, :n_cells] @ self._cells
        result[:, self.row_columns] = reduced[:, n_cells:]
        return result

    def expand_gram(self, reduced: Floats) -> Floats:
        result, totals = np.empty((self.shape[1],) * 2), reduced[0, : self.by_cell.shape[0]]
        if isinstance(self._cells, np.ndarray):
            among_cells = (self._cells.T * totals) @ self._cells
        else:
            among_cells = (self.by_cell.T @ (sparse.diags_array(totals) @ self.by_cell)).toarray()
        result[np.ix_(self.cell_columns, self.cell_columns)] = among_cells
        result[self.row_columns] = self.expand(reduced[1:])
        result[:, self.row_columns] = result[self.row_columns].T
        return result

    def sum_runs(self, starts: Ints, values: Floats, rows: Ints | None = None) -> Floats:
        """For each run of entries that begins at `starts`, the sum of value times matrix row.

        Entry i belongs to the matrix row `rows[i]`, or to row i.
        """
        result = np.empty((len(starts), self.shape[1]))
        if not len(starts):
            return result
        cell = self.cell if rows is None else self.cell[rows]
        runs = sparse.csr_array((values, cell, np.append(starts, len(cell))), (len(starts), self.by_cell.shape[0]))
        result[:, self.cell_columns] = (runs @ self.by_cell).toarray()
        if len(self.row_columns):
            by_row = self.by_row if rows is None else self.by_row[:, rows]
            result[:, self.row_columns] = np.add.reduceat(by_row * values, starts, axis=1).T
        return result

    def dense(self) -> Floats:
        result = np.empty(self.shape)
        result[:, self.cell_columns] = self.by_cell.toarray()[self.cell]
        result[:, self.row_columns] = self.by_row.T
        return result

    def take(self, rows: Ints) -> "Matrix":
        by_row, damping = np.ascontiguousarray(self.by_row[:, rows]), self.damping
        return replace(self, cell=self.cell[rows], by_row=by_row, damping=None if damping is None else damping[rows])

    def tempered(self, weights: Floats) -> Floats:
        return weights if self.damping is None else weights * self.damping

    @property
    def largest(self) -> Floats:
        """The largest absolute value in each column."""
        result = np.zeros(self.shape[1])
        np.maximum.at(result, self.cell_columns[self.by_cell.indices], np.abs(self.by_cell.data))
        result[self.row_columns] = self._largest
        return result

    def sizes(self, units: Floats) -> Floats:
        """The largest absolute value in each row, with column j counted in `units[j]`."""
        cells, entries = np.zeros(self.by_cell.shape[0]), self.by_cell.tocoo()
        np.maximum.at(cells, entries.row, np.abs(entries.data) / units[self.cell_columns[entries.col]])
        result = cells.take(self.cell)
        for values, unit in zip(self.by_row, units[self.row_columns], strict=True):
            result = np.maximum(result, np.abs(values) / unit) if np.isfinite(unit) else result
        return result

    def mixed(self, by: Floats) -> "Matrix":
        """X by, where few columns of `by` differ from those of the identity."""
        changed = (by != np.eye(len(by))).any(axis=0)
        if not changed.any():
            return self
        dense = np.flatnonzero(changed & by[self.row_columns].any(axis=0))
        among_cells = sparse.csr_array(by[np.ix_(self.cell_columns, self.cell_columns)])
        mixed = replace(self, by_cell=sparse.csr_array(self.by_cell @ among_cells))
        return mixed.with_columns(dense, np.array([self.dot(by[:, j]) for j in dense])) if len(dense) else mixed

    def with_columns(self, columns: Ints, values: Floats) -> "Matrix":
        """With a row of `values` in place of each of these columns."""
        cells, rows = (np.flatnonzero(~np.isin(own, columns)) for own in (self.cell_columns, self.row_columns))
        by_row, row_columns = np.vstack([self.by_row[rows], values]), np.append(self.row_columns[rows], columns)
        by_cell = sparse.csr_array(self.by_cell[:, cells])
        return Matrix(self.cell, by_cell, self.cell_columns[cells], by_row, row_columns, self.damping)

    def shifted(self, by: Floats) -> "Matrix":
        """With `by[j]` subtracted from column j."""
        if not by.any():
            return self
        offsets = sparse.csr_array(np.ones((self.by_cell.shape[0], 1))) @ sparse.csr_array(by[None, self.cell_columns])
        return replace(
            self, by_cell=sparse.csr_array(self.by_cell - offsets), by_row=self.by_row - by[self.row_columns, None]
        )

    @cached_property
    def _cells(self) -> Floats | sparse.csr_array:
        # A call into scipy.sparse costs more than the arithmetic on a small matrix.
        return self.by_cell.toarray() if np.prod(self.by_cell.shape) <= 100_000 else self.by_cell

    @cached_property
    def _largest(self) -> Floats:
        return np.asarray(np.maximum(self.by_row.max(axis=1), -self.by_row.min(axis=1)))

    def _by_cells(self, values: Floats) -> Floats:
        size = self.by_cell.shape[0]
        return np.array([values.sum()]) if size == 1 else tally(self.cell, values, size)
