"""Permutations of the conditions' labels, for one subject's tests."""

import itertools
import math

import numpy as np

from ...._core.typing import Array
from .regression import departures


def relabellings(n_conditions: int, count: int, rng: np.random.Generator) -> Array:
    """Return the true order and `count` random ones; or all orders, if there are no more."""
    labels = np.arange(n_conditions)
    if math.factorial(n_conditions) <= count + 1:
        return np.array(list(itertools.permutations(labels)))
    return np.vstack([labels, rng.permuted(np.tile(labels, (count, 1)), axis=1)])


def relabelled_codes(structure: Array, orders: Array) -> Array:
    """Return a number for each of `orders`, which is the same where the relabelled matrices are.

    It is a random bilinear form of whole numbers, which doubles add up exactly.
    """
    rest = departures(structure[None])[0]
    levels = (np.rint(1e8 / (np.abs(rest).max() or 1) * rest).astype(np.int32) % 1021).astype(float)
    factors = np.random.default_rng(0).integers(1024, size=(3, len(rest))).astype(float)
    left, real, imaginary = factors[:, orders.argsort()]
    rows = left @ levels
    return np.einsum("ok,ok->o", rows, real) + 1j * np.einsum("ok,ok->o", rows, imaginary)


def distinct(codes: Array) -> Array:
    """Return the first order with each code, the true one first.

    Categories have few relabellings. Counting each once keeps chance repeats out of a p-value.
    """
    return np.sort(np.unique(codes, return_index=True)[1])
