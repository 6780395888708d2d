"""One round of any protocol, as a plan sees it: the announcements that can end it, and which of them make key."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from qkdfusion.problem.blocks import Block
from qkdfusion.problem.operators import Operators
from qkdfusion.problem.problem import Problem
from qkdfusion.support.linalg import Array, dagger, real_if_exact, with_identity
from qkdfusion.support.memo import LARGEST_BYTES, Structure

_NO_WEIGHT = 1e-14  # An eigenvalue below this share of its element's largest is rounding.
_SOURCE_ROUNDING = 1e-14  # Of a row that the source fixes, as a share of its size: some tens of roundings.


@dataclass(frozen=True, eq=False)
class KeyPart:
    """`elements[a]` is the operator, on one block, of "this announcement, and the key value a" within its context.

    Elements smaller than the block act on its first factor. Eve learns which part a round falls in. Rounds of the
    announcement that fall in no part are hers entirely.
    """

    announcement: int
    block: int
    elements: Array

    @cached_property
    def factors(self) -> list[Array]:
        """K_a with K_a†K_a = elements[a], each of full row rank."""
        values, vectors = np.linalg.eigh(self.elements)
        kept = values > _NO_WEIGHT * np.abs(values).max(axis=1, keepdims=True)
        rows = np.sqrt(values.clip(0))[:, :, None] * dagger(vectors)
        return [real_if_exact(own[wanted]) for own, wanted in zip(rows, kept, strict=True)]


@dataclass(frozen=True, eq=False)
class Announcements(Structure):
    """Announcement c has the probability shares[context[c]]·tr(E_c σ), for a block-diagonal σ.

    A context is a choice of settings, so no attack changes its share, and its announcements exhaust it. Rounds in no
    context are idle, and earn nothing.

    Attributes:
        blocks: the operators on each block: the E_c, and then rows whose values the source fixes at `fixed`.
        cells: the announcement of each cell in a table of the disclosed rounds, or −1 if it is idle. Key rounds are
            counted apart.
        rest: the announcement, if any, that all rounds not otherwise counted end in.
    """

    blocks: Sequence[Any]
    keys: Sequence[KeyPart]
    context: Array
    shares: Array
    fixed: Array
    cells: Array
    rest: int | None = None

    def __len__(self) -> int:
        return len(self.context)

    @cached_property
    def is_small(self) -> bool:
        return 8 * sum(math.prod(block.shape) for block in self.blocks) <= LARGEST_BYTES

    @cached_property
    def share_of(self) -> Array:
        """The share of each announcement's context."""
        return self.shares[self.context]

    @cached_property
    def making_key(self) -> Array:
        """The announcements that make key, in order."""
        return np.unique([part.announcement for part in self.keys])

    @cached_property
    def is_possible(self) -> Array:
        """False for an announcement whose operator is zero, such as a padded outcome."""
        return np.sum([_traces(block) for block in self.blocks], axis=0)[: len(self)] > 0

    @cached_property
    def fixed_slack(self) -> Array:
        """How far the true source may be from each of `fixed`. Rounding alone could leave no state that fits."""
        sizes = np.abs(self.fixed)
        if len(sizes):
            sizes = sizes + np.max([_norm_bounds(block[len(self) :]) for block in self.blocks], axis=0)
        return _SOURCE_ROUNDING * sizes

    def summed(self, table: Array) -> Array:
        """From a table's cells to the announcements. Whole numbers stay exact."""
        totals = np.zeros(len(self), table.dtype)
        np.add.at(totals, self.cells[self.cells >= 0], table[self.cells >= 0])
        return totals


@dataclass(frozen=True, eq=False)
class Forecast:
    """What an honest run does. No proof rests on it.

    Attributes:
        probabilities: of each announcement, within its context.
        leak: the bits of error correction that a round with each announcement costs.
        table: the probability that a round is counted in each cell.
    """

    announcements: Announcements
    probabilities: Array
    leak: Array
    table: Array

    @property
    def per_round(self) -> Array:
        return self.announcements.share_of * self.probabilities


def is_classical(block: Any) -> bool:
    return len(block.shape) == 2


def levels_of(blocks: Sequence[Any]) -> list[slice]:
    """Where each block lies in σ."""
    ends = np.cumsum([block.shape[1] for block in blocks]).tolist()
    return [slice(end - block.shape[1], end) for end, block in zip(ends, blocks, strict=True)]


def _traces(block: Any) -> Array:
    if isinstance(block, Operators):
        return block.traces
    return block @ np.ones(block.shape[1]) if is_classical(block) else np.einsum("kii->k", block).real


def _norm_bounds(block: Any) -> Array:
    if is_classical(block):
        return abs(sparse.csr_array(block)).max(axis=1).toarray().ravel()
    return np.abs(block).sum(axis=2).max(axis=1)


def key_arguments(parts: Sequence[KeyPart], weights: Sequence[float], side: int) -> dict[str, Any]:
    """The key of one block, as `Problem` takes it, with the objective Σ weight·(the part's entropy)."""
    if not parts:
        return {}
    first = parts[0].elements
    if list(weights) == [1] and np.abs(first.sum(axis=0) - np.eye(first.shape[1])).max() <= 10 * _NO_WEIGHT:
        return {"key": first}
    # Each part and each key value gets rows of its own.
    pieces = [
        (index, value, np.sqrt(weight) * with_identity(factor, side // factor.shape[1]))
        for index, (part, weight) in enumerate(zip(parts, weights, strict=True))
        for value, factor in enumerate(part.factors)
    ]
    indices, values, factors = zip(*pieces, strict=True)
    owner, value = (np.repeat(labels, [len(factor) for factor in factors]) for labels in (indices, values))
    kraus = np.concatenate(factors) * (owner == np.arange(len(parts))[:, None])[:, :, None]
    return {"kraus": kraus, "pinching": (value == np.unique(value)[:, None])[:, None] * np.eye(len(value))}


def keys_by_block(blocks: Sequence[Any], keys: Sequence[KeyPart], weights: Array) -> list[dict[str, Any]]:
    """For the objective Σ weights[announcement]·(the part's entropy)."""
    arguments = []
    for index, block in enumerate(blocks):
        parts = [part for part in keys if part.block == index]
        arguments.append(key_arguments(parts, [float(weights[part.announcement]) for part in parts], block.shape[1]))
    return arguments


def problem_with_keys(
    blocks: Sequence[Any], keys: Sequence[dict[str, Any]], in_blocks: bool = False, **data: Any
) -> Problem:
    """Only a problem `in_blocks` may have a key that weighs more than one."""
    if len(blocks) == 1 and not in_blocks:
        return Problem(operators=blocks[0], **keys[0], **data)
    return Problem(blocks=[Block(operators, **key) for operators, key in zip(blocks, keys, strict=True)], **data)


def weighted_problem(announcements: Announcements, probabilities: Array, weights: Array) -> Problem:
    """The problem whose objective is Σ_k weights[k]·(the entropy of key announcement k within its context)."""
    by_announcement = np.bincount(announcements.making_key, weights)
    values = np.concatenate([probabilities, announcements.fixed])
    keys = keys_by_block(announcements.blocks, announcements.keys, by_announcement)
    return problem_with_keys(announcements.blocks, keys, values=values)
