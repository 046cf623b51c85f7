"""Small vectors and matrices of lanes. The twin of `torchband._linalg`."""

import math

from numpy import ndarray, uint32

from torchband._simulation.fused.lanes import (
    WIDTH,
    LaneArray,
    Lanes,
    any_lane,
    as_lanes,
    copysign,
    inlined,
    like,
    maximum,
    multiply_add,
    outlined,
    sqrt,
    where,
)
from torchband._simulation.fused.state import Secular

_MOST_SWEEPS = 30


@inlined
def dot(left: LaneArray, right: LaneArray) -> Lanes:
    result = left[0] * right[0]
    for i in range(1, len(left)):
        # Spelt out, or unrolling would change which product is rounded.
        result = multiply_add(left[i], right[i], result)
    return result


@inlined
def row_dot(row: ndarray, vector: LaneArray) -> Lanes:
    """For a row that all trials share."""
    result = row[0] * vector[0]
    for i in range(1, len(row)):
        result += row[i] * vector[i]
    return result


@inlined
def keep_best(top: Lanes, choice: Lanes, value: Lanes, index: int) -> tuple[Lanes, Lanes]:
    """One step towards the greatest value and the first index that has it."""
    return maximum(value, top), where(value > top, index, choice)


@inlined
def best_row(rows: ndarray, vector: LaneArray) -> Lanes:
    top = like(vector[0], -math.inf)
    choice = like(top, 0)
    for index in range(len(rows)):
        top, choice = keep_best(top, choice, row_dot(rows[index], vector), index)
    return choice


@outlined
def gather(rows: ndarray, indices: ndarray, out: ndarray) -> None:
    """Write each trial's row, of the indices (WIDTH,), to `out` (d, WIDTH)."""
    for i in range(rows.shape[1]):
        for lane in range(WIDTH):
            out[i, lane] = rows[uint32(indices[lane]), i]


@inlined
def normalize(vector: LaneArray, eps: float, tiny: float) -> None:
    """To unit length in place, and to e₁ where it is too small to have a direction."""
    square = dot(vector, vector)
    usable = square > tiny / eps
    scale = where(usable, 1 / sqrt(square), 0)
    for i in range(len(vector)):
        vector[i] *= scale
    vector[0] = where(usable, vector[0], 1)


@inlined
def potter(columns: LaneArray, x: LaneArray, spread: LaneArray, gain: LaneArray) -> Lanes:
    """Add xxᵀ to W, given the columns of a root of W⁻¹ as rows. Returns 1 + xᵀW⁻¹x.

    Leaves W⁻¹x, for the earlier W, in `gain`.
    """
    dim = len(x)
    for j in range(dim):
        spread[j] = dot(columns[j], x)
    variance = 1 + dot(spread, spread)
    shrink = 1 / (variance + sqrt(variance))
    for i in range(dim):
        entry = columns[0, i] * spread[0]
        for j in range(1, dim):
            entry += columns[j, i] * spread[j]
        gain[i] = entry
        entry *= shrink
        for j in range(dim):
            columns[j, i] -= entry * spread[j]
    return variance


@outlined
def orthogonalize(rows: LaneArray, squares: LaneArray, eps: float, tiny: float) -> None:
    """Rotate pairs of rows until all are orthogonal, and leave their squared norms in `squares`.

    rowsᵀ rows stays the same, so these are its eigenvectors and eigenvalues (one-sided Jacobi).
    """
    dim = len(rows)
    for _ in range(_MOST_SWEEPS):
        for i in range(dim):
            squares[i] = dot(rows[i], rows[i])
        rotated = False
        for i in range(dim):
            for j in range(i + 1, dim):
                overlap = dot(rows[i], rows[j])
                scale = squares[i] + squares[j]
                if not any_lane(abs(overlap) > scale * (2 * eps)):
                    continue
                rotated = True
                twist = 2 * overlap / scale
                spread = (squares[j] - squares[i]) / scale
                reach = maximum(abs(spread) + sqrt(spread * spread + twist * twist), tiny**0.5)
                tangent = twist / copysign(reach, spread)
                cosine = 1 / sqrt(1 + tangent * tangent)
                sine = cosine * tangent
                for k in range(dim):
                    left = rows[i, k]
                    right = rows[j, k]
                    rows[i, k] = cosine * left - sine * right
                    rows[j, k] = cosine * right + sine * left
                squares[i] -= tangent * overlap
                squares[j] += tangent * overlap
        if not rotated:
            return


@outlined
def farthest_direction(
    vector: LaneArray, columns: LaneArray, radius: Lanes, work: Secular, eps: float, tiny: float
) -> None:
    """Replace the centre `vector` by a multiple of the ellipsoid's farthest point.

    The method is that of `torchband._linalg.principal_axes.farthest_direction`.
    """
    dim = len(vector)
    values = as_lanes(work.values)
    offsets = as_lanes(work.offsets)
    weights = as_lanes(work.weights)
    gaps = as_lanes(work.gaps)
    orthogonalize(columns, values, eps, tiny)
    largest = values[0]
    for i in range(1, dim):
        largest = maximum(largest, values[i])
    scale = 1 / maximum(radius * sqrt(largest), eps * sqrt(dot(vector, vector)) + tiny**0.5)
    shift = like(largest, 0)
    unmoved = like(largest, 1)
    for i in range(dim):
        ratio = values[i] / largest
        length = sqrt(values[i])
        offset = dot(columns[i], vector) * scale / length
        longest = unmoved * (1 - (largest > values[i]))
        unmoved -= longest
        offset = copysign(maximum(abs(offset), longest * eps), offset)
        offsets[i] = offset / length
        weights[i] = sqrt(ratio) * offset
        gaps[i] = 1 - ratio
        shift = maximum(shift, abs(weights[i]) - gaps[i])
    for _ in range(work.newton_steps):
        norm_squared = slope = like(shift, 0)
        for i in range(dim):
            reciprocal = 1 / (shift + gaps[i])
            term = weights[i] * reciprocal
            norm_squared += term * term
            slope += term * term * reciprocal
        excess = sqrt(norm_squared) - 1
        shift += excess * norm_squared / slope
        if not any_lane(excess > eps**0.5):  # the step just taken has squared the error
            break
    for k in range(dim):
        vector[k] = like(shift, 0)
    for i in range(dim):
        coordinate = offsets[i] / (shift + gaps[i])
        for k in range(dim):
            vector[k] += coordinate * columns[i, k]


@inlined
def cholesky(gram: LaneArray, factor: LaneArray, reciprocals: LaneArray) -> Lanes:
    """Fill the upper `factor` from the upper triangle of `gram`. Flags where it is invertible.

    `reciprocals` gets those of the factor's diagonal.
    """
    determined = like(gram[0, 0], 1)
    for i in range(len(gram)):
        for j in range(i, len(gram)):
            entry = gram[i, j]
            for k in range(i):
                entry -= factor[k, i] * factor[k, j]
            if j == i:
                determined *= entry > 0
                reciprocals[i] = 1 / sqrt(entry)
            factor[j, i] = like(entry, 0)
            factor[i, j] = entry * reciprocals[i]
    return determined


@outlined
def solve(factor: LaneArray, reciprocals: LaneArray, vector: LaneArray, out: LaneArray) -> None:
    """Write (factorᵀ factor)⁻¹ vector to `out`."""
    dim = len(vector)
    for i in range(dim):
        entry = vector[i]
        for k in range(i):
            entry -= factor[k, i] * out[k]
        out[i] = entry * reciprocals[i]
    for i in range(dim - 1, -1, -1):
        entry = out[i]
        for k in range(i + 1, dim):
            entry -= factor[i, k] * out[k]
        out[i] = entry * reciprocals[i]
