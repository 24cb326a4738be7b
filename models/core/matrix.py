"""A model matrix that never holds its dummies densely.

Columns that depend only on a few discrete variables are stored once for each cell of those variables, so X'WX costs
a few `bincount`s however many period dummies there are. No library that formulaic feeds does this without copying.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints, tally


@dataclass(frozen=True)
class Matrix:
    """Row i is `by_cell[cell[i]]` in the columns `cell_columns`, and `by_row[:, i]` in the columns `row_columns`."""

    cell: Ints
    by_cell: sparse.csr_array
    cell_columns: Ints
    by_row: Floats
    row_columns: Ints

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.cell), len(self.cell_columns) + len(self.row_columns)

    def dot(self, beta: Floats) -> Floats:
        """X beta."""
        result: Floats = (self.by_cell @ beta[self.cell_columns]).take(self.cell)
        if len(self.row_columns):
            result += beta[self.row_columns] @ self.by_row
        return result

    def tdot(self, values: Floats) -> Floats:
        """X' values."""
        result = np.empty(self.shape[1])
        result[self.cell_columns] = self._by_cells(values) @ self.by_cell
        result[self.row_columns] = self.by_row @ values
        return result

    def gram(self, weights: Floats) -> Floats:
        """X' diag(weights) X."""
        result = np.empty((self.shape[1],) * 2)
        cells, rows, totals = self.cell_columns, self.row_columns, self._by_cells(weights)
        if self.by_cell.shape[0] * len(cells) <= 20_000:
            small = self.by_cell.toarray()
            result[np.ix_(cells, cells)] = (small.T * totals) @ small
        else:
            result[np.ix_(cells, cells)] = (self.by_cell.T @ (sparse.diags_array(totals) @ self.by_cell)).toarray()
        if len(rows):
            weighted = self.by_row * weights
            mixed = np.array([self._by_cells(column) for column in weighted]) @ self.by_cell
            result[np.ix_(rows, cells)], result[np.ix_(cells, rows)] = mixed, mixed.T
            result[np.ix_(rows, rows)] = weighted @ self.by_row.T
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
        return replace(self, cell=self.cell[rows], by_row=np.ascontiguousarray(self.by_row[:, rows]))

    def shifted(self, by: Floats) -> "Matrix":
        """With `by[j]` subtracted from column j."""
        if not by.any():
            return self
        offsets = sparse.csr_array(np.ones((self.by_cell.shape[0], 1))) @ sparse.csr_array(by[None, self.cell_columns])
        return replace(
            self, by_cell=sparse.csr_array(self.by_cell - offsets), by_row=self.by_row - by[self.row_columns, None]
        )

    def _by_cells(self, values: Floats) -> Floats:
        size = self.by_cell.shape[0]
        return np.array([values.sum()]) if size == 1 else tally(self.cell, values, size)
