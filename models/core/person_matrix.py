"""A model matrix whose columns that are fixed within a person are held once for each person.

Such a column enters X'v and X'WX through the person's sum of v or w, so that k of them cost k steps a row and not k^2.
"""

from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from sojourn.models.core.arrays import Floats, Ints
from sojourn.models.core.matrix import Matrix


@dataclass(frozen=True)
class PersonMatrix(Matrix):
    """`row_columns` names the columns of `by_row`, and after them those of `by_person`."""

    # The first row of each person, and after them the number of rows.
    bounds: Ints = field(kw_only=True)
    # A row for each person.
    by_person: Floats = field(kw_only=True)

    def dot(self, beta: Floats) -> Floats:
        result = self._rest.dot(beta)
        result += np.repeat(self.by_person @ beta[self._columns], np.diff(self.bounds))
        return result

    def sliced(self, rows: slice) -> "PersonMatrix":
        start, stop, _ = rows.indices(len(self.cell))
        first, end = np.searchsorted(self.bounds, start, "right") - 1, np.searchsorted(self.bounds, stop)
        bounds = self.bounds[first : end + 1].clip(start, stop) - start
        cell, by_row = self.cell[rows].astype(np.intp), self.by_row[:, rows]
        return replace(self, cell=cell, by_row=by_row, bounds=bounds, by_person=self.by_person[first:end])

    def reduce(self, vectors: Iterable[Floats]) -> Floats:
        vectors = list(vectors)
        return np.hstack([super().reduce(vectors), np.array([self._sums(one) for one in vectors]) @ self.by_person])

    def reduce_gram(self, weights: Floats) -> Floats:
        by_person = self.by_person
        in_cells = sparse.csc_array((weights, self.cell, self.bounds), (self.by_cell.shape[0], len(by_person)))
        with_rows = self._sums(self.by_row * weights) @ by_person
        return np.block(
            [
                [super().reduce_gram(weights), np.vstack([np.zeros(by_person.shape[1]), with_rows])],
                [(in_cells @ by_person).T, with_rows.T, (by_person.T * self._sums(weights)) @ by_person],
            ]
        )

    def sum_runs(self, starts: Ints, values: Floats, rows: Ints | None = None) -> Floats:
        result = np.empty((len(starts), self.shape[1]))
        result[:, self._others] = self._apart.sum_runs(starts, values, rows)
        person = self._person if rows is None else self._person[rows]
        runs = sparse.csr_array((values, person, np.append(starts, len(person))), (len(starts), len(self.by_person)))
        result[:, self._columns] = runs @ self.by_person
        return result

    def dense(self) -> Floats:
        return self.take(np.arange(len(self.cell))).dense()

    def take(self, rows: Ints) -> Matrix:
        rest, person = self._rest.take(rows), np.searchsorted(self.bounds, rows, "right") - 1
        return replace(rest, by_row=np.vstack([rest.by_row, self.by_person[person].T]), row_columns=self.row_columns)

    def sizes(self, units: Floats) -> Floats:
        own = (np.abs(self.by_person) / units[self._columns]).max(axis=1, initial=0)
        return np.asarray(np.maximum(self._rest.sizes(units), np.repeat(own, np.diff(self.bounds))))

    def with_columns(self, columns: Ints, values: Floats) -> "PersonMatrix":
        rest, kept = self._rest.with_columns(columns, values), ~np.isin(self._columns, columns)
        return self.of(rest, self.bounds, self.by_person[:, kept], self._columns[kept])

    def shifted(self, by: Floats) -> "PersonMatrix":
        return self.of(self._rest.shifted(by), self.bounds, self.by_person - by[self._columns], self._columns)

    @classmethod
    def of(cls, rest: Matrix, bounds: Ints, by_person: Floats, columns: Ints) -> "PersonMatrix":
        parts = rest.cell, rest.by_cell, rest.cell_columns, rest.by_row, np.append(rest.row_columns, columns)
        return cls(*parts, rest.damping, bounds=bounds, by_person=np.ascontiguousarray(by_person))

    @property
    def _columns(self) -> Ints:
        return self.row_columns[len(self.by_row) :]

    @property
    def _rest(self) -> Matrix:
        """The other columns, under their numbers in the whole."""
        columns = self.row_columns[: len(self.by_row)]
        return Matrix(self.cell, self.by_cell, self.cell_columns, self.by_row, columns, self.damping)

    @property
    def _others(self) -> Ints:
        return np.append(self.cell_columns, self._rest.row_columns)

    @property
    def _apart(self) -> Matrix:
        """The other columns, numbered from 0."""
        cells, rows = np.split(np.arange(len(self._others)), [len(self.cell_columns)])
        return replace(self._rest, cell_columns=cells, row_columns=rows)

    @property
    def _person(self) -> Ints:
        return np.repeat(np.arange(len(self.by_person)), np.diff(self.bounds))

    @cached_property
    def _largest(self) -> Floats:
        return np.append(self._rest._largest, np.abs(self.by_person).max(axis=0))

    def _sums(self, values: Floats) -> Floats:
        return np.add.reduceat(values, self.bounds[:-1], axis=-1)
