"""Multiplies scans by a constant table, and skips the table's rows for the receivers that were not heard.

A scan's result must not depend on its batch. BLAS picks the order of a sum by the shapes that it is given, and the
order changes how floats are rounded. So floats are multiplied only in shapes that do not depend on the rest of the
batch. Whole numbers need no such care, because their sum is the same in any order.
"""

from functools import cached_property

import numpy as np

from surefix._base import Array, Floats

_SMALL_TABLE = 100_000  # entries; below this, picking rows costs more than multiplying by all of them
_SPARSE_SHARE = 0.2  # of a table's rows, up to which copying out those in use is the quicker way
_BLOCK_SCANS = 4  # OpenBLAS sums each row of a block this small in the same order, which it does not for 16


class FloatProduct:
    """Computes `x @ table` in float32. The (rows, columns) table need not be aligned in memory."""

    def __init__(self, table: Floats) -> None:
        self._table = table
        # Rows are picked as bytes, because `take` would first copy the whole of a table that is not aligned.
        self._bytes = table.view(np.uint8)

    def __call__(self, x: Floats) -> Floats:
        """Multiply (scans, rows) by the table, and return (scans, columns)."""
        if self._table.size < _SMALL_TABLE:
            return self._by_all_rows(x)
        # A scan that is mostly zeros is multiplied by only the rows that it uses. A dense one takes the whole table.
        in_use = x != 0
        counts = in_use.sum(axis=1, dtype=np.int32)
        is_dense = counts > _SPARSE_SHARE * len(self._table)
        if not is_dense.any():
            return self._by_rows_in_use(x, in_use, counts)
        if is_dense.all():
            return self._by_all_rows(x)
        result = np.empty((len(x), self._table.shape[1]), np.float32)
        # The batch has scans of both kinds, so each kind is handled separately.
        result[is_dense] = self(x[is_dense])
        result[~is_dense] = self(x[~is_dense])
        return result

    @cached_property
    def _aligned(self) -> Floats:
        """Return the table in contiguous, aligned memory, as BLAS needs it.

        That may take a copy, so it is done on first use. On a large site, few scans are multiplied by the whole table.
        """
        return np.require(self._table, requirements=["C", "A"])

    def _by_all_rows(self, x: Floats) -> Floats:
        """Multiply by the whole table, in blocks of a fixed number of scans."""
        scans, rows = x.shape
        if scans % _BLOCK_SCANS:
            padding = np.zeros((-scans % _BLOCK_SCANS, rows), np.float32)
            x = np.concatenate([x, padding])
        blocks = x.reshape(-1, _BLOCK_SCANS, rows) @ self._aligned
        return np.asarray(blocks.reshape(-1, self._table.shape[1])[:scans])

    def _by_rows_in_use(self, x: Floats, in_use: Array, counts: Array) -> Floats:
        """Multiply each scan by only those rows of the table for which its value is not zero."""
        flat_indices = np.flatnonzero(in_use)
        values = x.take(flat_indices)
        rows = flat_indices % len(self._table)
        result = np.empty((len(x), self._table.shape[1]), np.float32)
        start = 0
        for scan_result, end in zip(result, counts.cumsum().tolist(), strict=True):
            picked = self._bytes.take(rows[start:end], 0).view(np.float32)
            values[start:end].dot(picked, scan_result)
            start = end
        return result


def byte_product(x: Array, table: Array, zero_point: int) -> Array:
    """Return `x @ (table - zero_point)` in int32, for (scans, rows) uint8 and a (rows, columns) table of int8."""
    rows = np.flatnonzero(x.any(axis=0))
    weights = x.take(rows, axis=1)
    # The integers are multiplied as floats, because NumPy uses BLAS only for floats. float32 is exact for sums up to
    # 2²⁴, which is 518 readings of 127 times 255. Sums that may be larger use float64.
    is_small = int(weights.sum(axis=1, dtype=np.int32).max(initial=0)) * 255 <= 2**24
    exact: type[np.floating] = np.float32 if is_small else np.float64
    picked = table.take(rows, axis=0).astype(exact)
    picked -= zero_point
    return np.asarray(weights.astype(exact) @ picked).astype(np.int32)
