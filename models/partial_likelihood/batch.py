"""A batch of start-stop rows, placed among the event times."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from scipy import sparse

from sojourn.models.core.arrays import Flags, Floats, Ints, floats, group_rows, run_starts, tally
from sojourn.models.core.matrix import Matrix
from sojourn.models.core.terms import Terms
from sojourn.models.partial_likelihood.event_times import EventTimes
from sojourn.models.partial_likelihood.ledgers import RangeLedger, Running


@dataclass(frozen=True)
class Postings:
    """A sparse map from rows to the accounts they touch, so that a pass costs the batch and not the ledger."""

    accounts: Ints
    # By column, so that a product reads each covariate in order.
    signs: sparse.csc_array

    @classmethod
    def of(cls, account: Ints, row: Ints, sign: Floats, n_rows: int) -> Self:
        touched = np.bincount(account) > 0
        place = (np.cumsum(touched, dtype=np.int32) - 1)[account], row.astype(np.int32)
        return cls(np.flatnonzero(touched), sparse.csc_array((sign, place), (int(touched.sum()), n_rows)))

    def totals(self, values: Floats, matrix: Matrix) -> Floats:
        """For each account, the sum of `values` in column 0 and of `values` times the matrix in the others."""
        accounts, starts = self.signs.indices, self.signs.indptr
        counts = np.diff(starts)
        weighted = sparse.csc_array((self.signs.data * values.repeat(counts), accounts, starts), self.signs.shape)
        result = np.empty((len(self.accounts), 1 + matrix.shape[1]))
        result[:, 0] = self.signs @ values
        if len(matrix.cell_columns):
            shape = len(self.accounts), matrix.by_cell.shape[0]
            cells = sparse.coo_array((weighted.data, (accounts, matrix.cell.repeat(counts))), shape)
            small = shape[0] * shape[1] <= len(accounts)
            by_cells = cells.toarray() @ matrix.by_cell if small else (cells.tocsr() @ matrix.by_cell).toarray()
            result[:, 1 + matrix.cell_columns] = by_cells
        for column, covariate in zip(matrix.row_columns, matrix.by_row, strict=True):
            result[:, 1 + column] = weighted @ covariate
        return result

    def by_row(self, by_account: Floats) -> Floats:
        return np.asarray(by_account[self.accounts] @ self.signs)


@dataclass(frozen=True)
class Batch:
    """Row i is at risk at the event times first[i] <= k < after[i]; if it ends in an event, at the last of them.

    Rows of the sample that are alike share one row here. `members` holds each person's weight in each row.
    """

    x: Matrix
    first: Ints
    after: Ints
    event: Flags
    weights: Floats
    persons: Ints
    members: sparse.csr_array
    at_risk: Postings
    events: Postings

    @classmethod
    def of(cls, frame: pl.DataFrame, terms: Terms, times: EventTimes) -> Self:
        """From rows with `person_no`, `_w`, `_stratum`, `_start`, `_stop` and `event`."""
        person, weights = frame["person_no"].to_numpy(), floats(frame, "_w")
        stratum, event = frame["_stratum"].to_numpy(), frame["event"].to_numpy() == 1
        first, after = (times.passed(stratum, floats(frame, name)) for name in ("_start", "_stop"))
        # A row that rounding has left no length is still at risk of its own event.
        first = np.where(event, np.minimum(first, after - 1), first)
        row: Ints = np.arange(frame.height)
        if terms.all_discrete and 2 * len(times) <= frame.height:
            ranges = frame.with_columns(_start=first, _stop=after)
            row, kept = group_rows(ranges, [*terms.variables, "_start", "_stop", "event"])
            frame, first, after, event = frame[kept], first[kept], after[kept], event[kept]
        starts, ends = run_starts(person), np.flatnonzero(event)
        layout = row.astype(np.int32), np.append(starts, len(row)).astype(np.int32)
        return cls(
            _without_intercept(terms.matrix(frame), terms.names),
            first,
            after,
            event,
            tally(row, weights, len(event)),
            person[starts],
            sparse.csr_array((weights.copy(), *layout), (len(starts), len(event))),
            Postings.of(*Running(len(times)).entries(first, after), len(event)),
            Postings.of(after[ends] - 1, ends, np.ones(len(ends)), len(event)),
        )

    def in_ledger(self, ledger: RangeLedger) -> Self:
        return replace(self, at_risk=Postings.of(*ledger.entries(self.first, self.after), len(self.event)))

    def reweighted(self, multiplier: Floats) -> Self:
        """With each person's weight multiplied by the entry for their person_no."""
        return replace(self, weights=multiplier[self.persons] @ self.members)

    def relative_risk(self, beta: Floats) -> Floats:
        """exp(x b), and 0 for a row that is in no risk set, whose covariates may be anything."""
        return np.exp(np.where((self.first < self.after) & (self.weights != 0), self.x.dot(beta), -np.inf))

    def by_person(self, values: Floats) -> sparse.csr_array:
        """Persons by rows: the person's weight times the row's value."""
        rows, starts = self.members.indices, self.members.indptr
        return sparse.csr_array((self.members.data * values.take(rows), rows, starts), self.members.shape)


def _without_intercept(matrix: Matrix, names: list[str]) -> Matrix:
    intercept = names.index("Intercept")
    kept = np.flatnonzero(matrix.cell_columns != intercept)
    cells, rows = (columns - (columns > intercept) for columns in (matrix.cell_columns[kept], matrix.row_columns))
    return Matrix(matrix.cell, sparse.csr_array(matrix.by_cell[:, kept]), cells, matrix.by_row, rows)
