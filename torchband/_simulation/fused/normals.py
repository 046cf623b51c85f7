"""Torch's CPU normals, bit for bit, drawn on lanes.

They are the low 24 bits of a Mersenne twister (Matsumoto and Nishimura, 1998), put through the
Box–Muller transform in float32. The logarithm, sine and cosine are the polynomials of Moshier's
Cephes library, with multiply-adds fused where torch's x86 builds fuse them.
"""

import math
from typing import NamedTuple

import numpy as np

from torchband._base.jit import CachedFunction
from torchband._simulation.fused import bits
from torchband._simulation.fused.bits import floor, fma
from torchband._simulation.fused.lanes import WIDTH, Lanes, as_lanes, inlined, like, sqrt, where

_STATE_WORDS = 624
_FAR_WORD = 397
_LOG_SERIES = (
    *(7.0376836292e-2, -1.1514610310e-1, 1.1676998740e-1, -1.2420140846e-1, 1.4249322787e-1),
    *(-1.6668057665e-1, 2.0000714765e-1, -2.4999993993e-1, 3.3333331174e-1),
)
_SINE_SERIES = (-1.9515295891e-4, 8.3321608736e-3, -1.6666654611e-1)
_COSINE_SERIES = (2.443315711809948e-5, -1.388731625493765e-3, 4.166664568298827e-2)
# Constants in parts, so that float32 multiples of them are exact.
_LOG_2_HIGH = 0.693359375
_LOG_2_LOW = -2.12194440e-4
_QUARTER_PI = (0.78515625, 2.4187564849853515625e-4, 3.77489497744594108e-8)


class Twister(NamedTuple):
    """The state, followed by room for one row of new words. The rest are views (rows, WIDTH)."""

    words: np.ndarray
    oldest: np.ndarray
    next_oldest: np.ndarray
    far: np.ndarray
    new: np.ndarray

    @classmethod
    def blank(cls, row_length: int) -> "Twister":
        """For rows whose length is a multiple of 2 · WIDTH."""
        words = np.zeros(_STATE_WORDS + row_length, np.uint32)
        starts = (0, 1, _FAR_WORD, _STATE_WORDS)
        return cls(words, *(words[at : at + row_length].reshape(-1, WIDTH) for at in starts))


@CachedFunction
def seed(words: np.ndarray, value: int) -> None:
    for i in range(_STATE_WORDS):
        words[i] = value
        value = (1812433253 * (value ^ (value >> 30)) + i + 1) & 0xFFFFFFFF


@CachedFunction
def fill(twister: Twister, out: np.ndarray, first_group: int) -> None:
    """Draw a row for each of `out` (rows, groups, WIDTH), and write the part that falls there.

    The row's own first group is `first_group` of `out`, which may be negative.
    """
    new = as_lanes(twister.new)
    normals = as_lanes(out)
    for row in range(len(normals)):
        _twist(twister)
        for pair in range(0, len(new), 2):
            group = first_group + pair
            if not -1 <= group < normals.shape[1]:
                continue
            earlier, later = _box_muller(new[pair], new[pair + 1])
            if group >= 0:
                normals[row, group] = like(normals[0, 0], earlier)
            if group + 1 < normals.shape[1]:
                normals[row, group + 1] = like(normals[0, 0], later)


@CachedFunction
def fill_group(twister: Twister, out: np.ndarray, first_row: int, group: int) -> None:
    """Draw for one group of `out` (rounds, rows, groups, WIDTH), from row `first_row` on."""
    new = as_lanes(twister.new)
    normals = as_lanes(out)
    for step in range(len(normals)):
        _twist(twister)
        for pair in range(0, len(new), 2):
            row = first_row + pair
            earlier, later = _box_muller(new[pair], new[pair + 1])
            normals[step, row, group] = like(normals[0, 0, 0], earlier)
            if row + 1 < normals.shape[1]:
                normals[step, row + 1, group] = like(normals[0, 0, 0], later)


@inlined
def _box_muller(earlier_words: Lanes, later_words: Lanes) -> tuple[Lanes, Lanes]:
    earlier = _uniform(earlier_words)
    later = _uniform(later_words)
    radius = sqrt(-2 * _log(1 - bits.first_of_pairs(earlier, later)))
    sine, cosine = _sine_and_cosine(math.tau * bits.second_of_pairs(earlier, later))
    across = radius * cosine
    up = radius * sine
    return bits.earlier_half(across, up), bits.later_half(across, up)


@inlined
def _twist(twister: Twister) -> None:
    new = as_lanes(twister.new)
    for i in range(len(new)):
        high_bit = as_lanes(twister.oldest)[i] & 0x80000000
        joined = high_bit | (as_lanes(twister.next_oldest)[i] & 0x7FFFFFFF)
        odd = bits.negated(joined & 1)
        new[i] = as_lanes(twister.far)[i] ^ (joined >> 1) ^ (odd & 0x9908B0DF)
    latest = twister.words[-_STATE_WORDS:]
    for i in range(_STATE_WORDS):
        twister.words[i] = latest[i]


@inlined
def _uniform(word: Lanes) -> Lanes:
    word = word ^ (word >> 11)
    word = word ^ ((word << 7) & 0x9D2C5680)
    word = word ^ ((word << 15) & 0xEFC60000)
    word = word ^ (word >> 18)
    return bits.to_float(word & 0xFFFFFF) * 2.0**-24


@inlined
def _log(value: Lanes) -> Lanes:
    """For normal, positive values."""
    word = bits.as_word(value)
    mantissa = bits.as_float((word & 0x007FFFFF) | 0x3F000000)  # in [1/2, 1)
    small = math.sqrt(0.5) > mantissa
    exponent = bits.to_float(word >> 23) - 126 - small
    x = (mantissa - 1) + where(small, mantissa, 0)
    square = x * x
    tail = fma(_polynomial(x, _LOG_SERIES) * x, square, exponent * _LOG_2_LOW)
    return fma(exponent, _LOG_2_HIGH, x + fma(square, -0.5, tail))


@inlined
def _sine_and_cosine(angle: Lanes) -> tuple[Lanes, Lanes]:
    """For angles in [0, 2π]."""
    quadrant = floor((floor(angle * (4 / math.pi)) + 1) * 0.5)
    for part in _QUARTER_PI:
        angle = fma(quadrant, -2 * part, angle)
    square = angle * angle
    sine = fma(_polynomial(square, _SINE_SERIES) * square, angle, angle)
    cosine = fma(_polynomial(square, _COSINE_SERIES) * square, square, square * -0.5) + 1

    odd = quadrant * 0.5 > floor(quadrant * 0.5)
    sine, cosine = where(odd, cosine, sine), where(odd, sine, cosine)
    sine = where(abs(quadrant - 2.5) > 1, sine, 0 - sine)
    cosine = where(abs(quadrant - 1.5) > 1, cosine, 0 - cosine)
    return sine, cosine


@inlined
def _polynomial(x: Lanes, coefficients: tuple[float, ...]) -> Lanes:
    result = like(x, coefficients[0])
    for coefficient in coefficients[1:]:
        result = fma(result, x, coefficient)
    return result
