"""All that the solver keeps of an evaluation's m residuals r and their Jacobian J: a triangular factor of n × n.

It is that of J = QR, with each column of J, and r, scaled to unit length. So it has no units, and nothing overflows.
"""

from typing import NamedTuple

from jax import Array

from jaxhybrid._arrays import all_finite, any_of, floats_of, outer, vecmat, xp
from jaxhybrid._formats.records import stored


@stored
class Factor(NamedTuple):
    """‖r + Js‖² = `length`² ‖c + U (norms · s) / length‖² + a constant."""

    U: Array
    c: Array
    norms: Array  # of the columns of J
    length: Array  # of r

    @property
    def cosines(self) -> Array:
        """Of the angle between r and each column of J."""
        return vecmat(self.c, self.U)

    @property
    def gradient(self) -> Array:
        return self.cosines * self.norms * self.length

    @property
    def is_finite(self) -> Array:
        return all_finite(self.norms * 0 + self.c) & xp.isfinite(self.length)


def factor_of(rows: Array) -> Factor:
    """`rows` are the columns of J, and then r.

    Their inner products are the quickest way. But those square the condition number and the range of the floats, so
    where either matters the rows themselves are orthogonalised.
    """
    floats = floats_of(rows.dtype)
    products = xp.gram(rows)
    squares = xp.diagonal(products)
    lengths = xp.sqrt(squares)
    triangle = _cholesky(products / lengths[:, None] / lengths[None, :])

    is_in_range = (squares > floats.tiny / floats.eps**2) & (squares < floats.max * floats.eps)
    is_independent = xp.diagonal(triangle[:, :-1]) ** 2 > floats.eps**0.5
    is_poor = any_of(~is_in_range) | any_of(~is_independent)
    triangle, lengths = xp.if_any(
        is_poor, lambda quick: xp.select(is_poor, _gram_schmidt(rows), quick), (triangle, lengths)
    )
    return Factor(U=triangle[:, :-1], c=triangle[:, -1], norms=lengths[:-1], length=lengths[-1])


def _cholesky(products: Array) -> Array:
    """The first n rows of the upper factor of this (n + 1) × (n + 1) matrix."""
    n = len(products) - 1
    places = xp.arange(n + 1, dtype=xp.int32)

    def eliminate(k: Array, matrix: Array) -> Array:
        row = xp.rows(matrix, k, 1)[0]
        row = xp.where(places >= k, row / xp.sqrt(row[k]), 0)
        later = xp.where(places > k, row, 0)
        return xp.where((places == k)[:, None], row[None, :], matrix - outer(later, row))

    return xp.fori_loop(0, n, eliminate, products)[:n]


def _gram_schmidt(rows: Array) -> tuple[Array, Array]:
    """The same by the modified method of Gram and Schmidt, and the lengths of the rows. A zero row stays zero."""
    n = len(rows) - 1
    places = xp.arange(n + 1, dtype=xp.int32)
    units = xp.max(abs(rows), axis=1)
    rows = rows / xp.where(units == 0, 1, units)[:, None]
    lengths = xp.sqrt(xp.sum(rows * rows, axis=1))

    def eliminate(k: Array, so_far: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, triangle = so_far
        row = xp.rows(rows, k, 1)[0]
        products = xp.row_products(rows, row)
        square = xp.where(products[k] == 0, 1, products[k])
        rows = rows - outer(xp.where(places > k, products / square, 0), row)
        entries = xp.where(places >= k, products / xp.sqrt(square), 0)
        return rows, xp.where((places[:n] == k)[:, None], entries[None, :], triangle)

    blank = xp.placed_like(lengths, xp.zeros((n, n + 1), rows.dtype))
    _, triangle = xp.fori_loop(0, n, eliminate, (rows, blank))
    return triangle / xp.where(lengths == 0, 1, lengths)[None, :], units * lengths
