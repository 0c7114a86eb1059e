"""Permutations of the condition labels, for permutation tests."""

import itertools
import math

import numpy as np

from ...._core.typing import Array
from .regression import departures


def relabellings(n_conditions: int, count: int, rng: np.random.Generator) -> Array:
    """Return the identity permutation and `count` random ones, or all if there are that few."""
    labels = np.arange(n_conditions)
    if math.factorial(n_conditions) <= count + 1:
        return np.array(list(itertools.permutations(labels)))
    drawn = rng.permuted(np.tile(labels, (count, 1)), axis=1)
    return np.vstack([labels, drawn])


def relabelled_codes(structure: Array, permutations: Array) -> Array:
    """Return a hash for each permutation, which is equal where the permuted matrices are equal.

    The hash is a random bilinear form of the rounded matrix. All its terms are integers, so double
    precision adds them exactly in any order.
    """
    departure = departures(structure[None])[0]
    scale = 1e8 / (np.abs(departure).max() or 1)
    integers = (np.rint(scale * departure).astype(np.int32) % 1021).astype(float)
    factors = np.random.default_rng(0).integers(1024, size=(3, len(departure))).astype(float)
    left, right_real, right_imaginary = factors[:, permutations.argsort()]
    rows = left @ integers
    real = np.einsum("ok,ok->o", rows, right_real)
    imaginary = np.einsum("ok,ok->o", rows, right_imaginary)
    return real + 1j * imaginary


def distinct(codes: Array) -> Array:
    """Return the index of the first permutation with each code, starting with the identity.

    A categorical hypothesis has few distinct permutations. Counting each only once keeps chance
    repeats from affecting the p-value.
    """
    first_indices = np.unique(codes, return_index=True)[1]
    return np.sort(first_indices)
