"""The key as the user states it, for the whole state or for one block."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from qkdfusion.errors import InputError
from qkdfusion.support import checks
from qkdfusion.support.limits import require_dimension
from qkdfusion.support.linalg import Array
from qkdfusion.support.memo import LARGEST_BYTES, Structure, remembered


@dataclass(frozen=True, eq=False)
class Key(Structure):
    """Alice's `povm`, or `kraus` with `pinching`, on the levels from `first` to `first + side`."""

    first: int
    side: int
    povm: Array | None
    kraus: Array | None
    pinching: Array | None

    @property
    def is_small(self) -> bool:
        return 64 * self.side**2 <= LARGEST_BYTES

    @property
    def levels(self) -> Array:
        return np.arange(self.first, self.first + self.side)

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of outcomes and of Kraus operators; a POVM counts as one."""
        if self.povm is not None:
            return len(self.povm), 1
        assert self.kraus is not None and self.pinching is not None
        return len(self.pinching), len(self.kraus)


@remembered
def checked_key(key: Any, kraus: Any, pinching: Any, n: int, first: int | None = None) -> Key:
    """`first` is given for a block. Front ends rescale those, so their Kraus operators may have a gain above one."""
    if (key is None) == (kraus is None) or (kraus is None) != (pinching is None):
        raise InputError("Give either `key` (Alice's POVM), or both `kraus` and `pinching`.")
    if key is not None:
        key = checks.povm(key, "key")
        if n % key.shape[1]:
            raise InputError(
                f"`key` acts on dimension {key.shape[1]}, which does not divide the dimension {n} of "
                "`operators`. The key acts on Alice's system, and the operators on both systems."
            )
    else:
        kraus = _checked_kraus(kraus, n, 1 + 1e-6 if first is None else math.inf)
        pinching = _checked_pinching(pinching, kraus.shape[1])
    for array in (key, kraus, pinching):
        if array is not None:
            array.flags.writeable = False
    return Key(first or 0, n, key, kraus, pinching)


def _checked_kraus(given: Any, n: int, largest_gain: float) -> Array:
    kraus = checks.numeric(given, "kraus")
    kraus = kraus[None] if kraus.ndim == 2 else kraus
    if kraus.ndim != 3 or kraus.shape[2] != n or kraus.size == 0:
        raise InputError(f"`kraus` has shape {kraus.shape}; to match `operators`, give (count, rows, {n}).")
    require_dimension(len(kraus) * n, "The row of all `kraus` operators")
    stacked = kraus.reshape(-1, n)
    gain = float(np.linalg.eigvalsh(stacked.conj().T @ stacked)[-1])
    if not 0 < gain <= largest_gain:
        raise InputError(
            f"`kraus` is no post-selection: the largest eigenvalue of Σ G†G is {gain:.6g}, and must lie in "
            "(0, 1]. Include the probabilities of the basis choices in the operators."
        )
    return kraus


@remembered
def _checked_pinching(given: Any, side: int) -> Array:
    pinching = checks.povm(given, "pinching")
    if pinching.shape[1] != side:
        raise InputError(f"`pinching` has side {pinching.shape[1]}, and `kraus` has {side} rows; they must agree.")
    defect = np.abs(pinching @ pinching - pinching).max(axis=(1, 2))
    if defect.max() > checks.ROUNDING:
        raise InputError(
            f"`pinching[{defect.argmax()}]` is not a projector. For a POVM, put the square roots of its "
            "elements into `kraus`, and let `pinching` read the key register."
        )
    return pinching
