"""Protocols in which signals are sent: to Bob, or by both parties to a relay."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from qkdfusion.devices.receiver import Receiver, outcome_count
from qkdfusion.devices.sectors import pair_signals
from qkdfusion.devices.source import Source, distribution, is_single_photon
from qkdfusion.errors import InputError
from qkdfusion.support import checks
from qkdfusion.support.linalg import Array, dagger
from qkdfusion.support.memo import remembered

_MOST_ANNOUNCEMENTS = 1000  # Each is a block of the state.


@dataclass(frozen=True)
class KeyRounds:
    """The rounds in which Alice sent one of `signals`, and Bob chose one of `settings` and got one of `outcomes`.

    Each of them announces only that much. The key is Alice's signal; or, for reverse reconciliation, the value that
    `bob_values` gives to each of `outcomes`. With a relay, `settings` are Bob's signals and `outcomes` the relay's.
    Only the first intensity makes key, unless `intensities` lists their places in the link's table.
    """

    signals: Sequence[int]
    settings: Sequence[int]
    outcomes: Sequence[int]
    bob_values: Sequence[int] | None = None
    intensities: Sequence[int] | None = None


@dataclass(frozen=True, eq=False, init=False, repr=False)
class Link:
    """A prepare-and-measure or relayed protocol. Its rates are in bits per pulse sent.

    Its tables have the `shape` (intensity, signal, setting, outcome). With a relay, the intensities are all pairs,
    with Alice's the slow index; the setting is Bob's signal; and the outcome is the relay's announcement.

    Args:
        alice: her `Source`.
        bob: his POVMs as (settings, outcomes, n, n), with "no click" as an outcome; his `Receiver`, which has one
            setting; or his own `Source`.
        key: which rounds make key.
        choices: the probabilities of Bob's POVMs; equal by default.
        announcements: how many the relay has, failure included.
        pools: labels as (signal, setting, outcome). Events with one label are counted together. That is always safe,
            and makes the program smaller; it costs nothing if a symmetry relates them.
    """

    alice: Source
    bob: Array | Receiver | Source
    key: tuple[KeyRounds, ...]
    choices: Array
    shape: tuple[int, int, int, int]
    pools: Array = field(repr=False)

    def __init__(
        self,
        alice: Source,
        bob: ArrayLike | Receiver | Source,
        key: KeyRounds | Sequence[KeyRounds],
        *,
        choices: ArrayLike | None = None,
        announcements: int | None = None,
        pools: ArrayLike | None = None,
    ) -> None:
        if not isinstance(alice, Source):
            raise InputError(f"`alice` is a {type(alice).__name__}; describe her signals with Source(...).")
        if isinstance(bob, Source) != (announcements is not None) or (isinstance(bob, Source) and choices is not None):
            raise InputError("Give Bob's POVMs, with any `choices`; or his Source, with the relay's `announcements`.")
        intensities = len(alice.intensity_probabilities)
        if isinstance(bob, Source):
            choices = bob.probabilities
            outcomes = checks.whole_number(announcements, "announcements", 2, _MOST_ANNOUNCEMENTS)
            intensities *= len(bob.intensity_probabilities)
        elif isinstance(bob, Receiver):
            choices, outcomes = distribution(choices, "choices", 1), outcome_count(bob)
        else:
            bob = _checked_povms(bob)
            choices, outcomes = distribution(choices, "choices", len(bob)), bob.shape[1]
        shape = (intensities, len(alice.signals), len(choices), outcomes)
        rounds = _checked_key(key, shape, isinstance(bob, Source))
        vars(self).update(alice=alice, bob=bob, key=rounds, choices=choices, shape=shape)
        vars(self).update(pools=_checked_pools(pools, shape[1:]).copy())

    def __repr__(self) -> str:
        sizes = zip(("intensities", "signals", "settings", "outcomes"), self.shape, strict=True)
        kind = "through a relay" if isinstance(self.bob, Source) else "to Bob"
        return f"<Link {kind}; {', '.join(f'{name}: {size}' for name, size in sizes)}>"

    def probabilities(self, channel: ArrayLike) -> Array:
        """The table of p(outcome | intensity, signal, setting) that a channel gives.

        `channel` holds Kraus operators from the signals' space to Bob's. With a relay, it is the POVM that the relay
        applies to both signals, loss included, with Alice's index the slow one.
        """
        sources = [side for side in (self.alice, self.bob) if isinstance(side, Source)]
        if isinstance(self.bob, Receiver):
            raise InputError(
                "A `Receiver` takes any number of photons, and has no basis for a channel. Give the table."
            )
        if not all(map(is_single_photon, sources)):
            raise InputError("A channel for one photon does not say what a laser's pulses do. Give the probabilities.")
        if any(source._is_from_gram for source in sources):
            raise InputError(
                "A Gram matrix names no basis for a channel to act in. Give vectors, or the probabilities."
            )
        if isinstance(self.bob, Source):
            pairs = pair_signals(self.alice.signals, self.bob.signals)
            povm = checks.exact_povm(channel, "channel")
            _require_shape(povm.shape, (self.shape[3], pairs.shape[2], pairs.shape[2]))
            table = np.einsum("xyi,cij,xyj->xyc", pairs.conj(), povm, pairs, optimize=True).real
        else:
            kraus = checks.numeric(channel, "channel")
            kraus = kraus[None] if kraus.ndim == 2 else kraus
            _require_shape(kraus.shape, (*kraus.shape[:1], self.bob.shape[2], self.alice.signals.shape[1]))
            arrived = kraus @ self.alice.signals.T
            states = np.einsum("kix,kjx->xij", arrived, arrived.conj())
            table = np.einsum("soij,xji->xso", self.bob, states).real
            if np.linalg.eigvalsh((dagger(kraus) @ kraus).sum(axis=0))[-1] > 1 + checks.ROUNDING:
                raise InputError("`channel` is no channel: Σ K†K exceeds the identity. Check the Kraus operators.")
            if (lost := np.abs(1 - table.sum(axis=2)).max()) > checks.ROUNDING:
                raise InputError(f"`channel` loses {lost:.3g} of a signal. Send what is lost to Bob's vacuum level.")
        return table.clip(0)[None]


def key_values(link: Link, rounds: KeyRounds) -> Array:
    """The key's value in each (signal, setting, outcome) of these rounds, from 0 up, and −1 elsewhere."""
    return _key_values(link.shape[1:], [rounds.signals, rounds.settings, rounds.outcomes], rounds.bob_values)


@remembered
def _key_values(shape: tuple[int, ...], events: list[Sequence[int]], bob_values: Sequence[int] | None) -> Array:
    values = np.full(shape, -1)
    if bob_values is None:
        values[np.ix_(*events)] = np.arange(len(events[0]))[:, None, None]
    else:
        values[np.ix_(*events)] = np.unique(bob_values, return_inverse=True)[1]
    return values


def _require_shape(given: tuple[int, ...], needed: tuple[int, ...]) -> None:
    if given != needed:
        raise InputError(f"`channel` has shape {given}, and this link needs {needed}. Check the dimensions.")


def _checked_povms(povms: ArrayLike) -> Array:
    stack = checks.numeric(povms, "bob")
    stack = stack[None] if stack.ndim == 3 else stack
    if stack.ndim != 4 or not stack.size:
        raise InputError(f"`bob` has shape {stack.shape}; give his POVMs as (settings, outcomes, n, n).")
    return _exact_povms(stack).copy()


@remembered
def _exact_povms(stack: Array) -> Array:
    return np.array([checks.exact_povm(povm, f"bob[{setting}]") for setting, povm in enumerate(stack)])


def _indices(given: Sequence[int], name: str, count: int) -> tuple[int, ...]:
    listed = [checks.whole_number(index, name, 0) for index in (given if np.iterable(given) else [given])]
    if not listed or len(set(listed)) < len(listed) or max(listed) >= count:
        raise InputError(f"The key's `{name}` are {listed}; name some of 0 to {count - 1}, each once.")
    return tuple(listed)


def _checked_rounds(given: KeyRounds, shape: tuple[int, ...], is_relayed: bool) -> KeyRounds:
    if not isinstance(given, KeyRounds):
        raise InputError(f"`key` holds a {type(given).__name__}; say which rounds make key with KeyRounds(...).")
    names = ("signals", "settings", "outcomes")
    sizes = zip(names, shape[1:], strict=True)
    signals, settings, outcomes = (_indices(getattr(given, name), name, size) for name, size in sizes)
    intensities = None if given.intensities is None else _indices(given.intensities, "intensities", shape[0])
    values = None
    if given.bob_values is not None:
        if is_relayed:
            raise InputError("A relay's outcomes are public, so they cannot be the key. Leave out `bob_values`.")
        values = tuple(checks.whole_number(value, "bob_values", 0) for value in np.ravel(given.bob_values).tolist())
        if len(values) != len(outcomes):
            raise InputError(f"`bob_values` has {len(values)} entries; give one for each of the key's `outcomes`.")
    if len(set(signals if values is None else values)) < 2:
        raise InputError("The key has only one value. Give it two or more `signals`, or different `bob_values`.")
    return KeyRounds(signals, settings, outcomes, values, intensities)


def _checked_key(
    key: KeyRounds | Sequence[KeyRounds], shape: tuple[int, ...], is_relayed: bool
) -> tuple[KeyRounds, ...]:
    listed: Sequence[Any] = key if isinstance(key, list | tuple) and key else [key]
    rounds = tuple(_checked_rounds(given, shape, is_relayed) for given in listed)
    if len({own.bob_values is None for own in rounds}) > 1:
        raise InputError("Some key rounds have `bob_values` and some have none. Let one party hold the whole key.")
    hers = [set(own.signals) for own in rounds]
    his = [set(itertools.product(own.settings, own.outcomes)) for own in rounds]
    if not (_can_sift(hers, his) or _can_sift(his, hers)):
        raise InputError(
            "Two kinds of key rounds overlap, so sifting them would announce more than is accounted for. Let one "
            "party's events be the same or disjoint; and where they are the same, let the other's be disjoint."
        )
    return rounds


def _can_sift(first: Sequence[set[Any]], second: Sequence[set[Any]]) -> bool:
    """Whether one party can name the set that holds its event, and the other then the kind of key round, if any."""
    pairs = itertools.combinations(zip(first, second, strict=True), 2)
    return all(not (b & other_b if a == other_a else a & other_a) for (a, b), (other_a, other_b) in pairs)


@remembered
def _checked_pools(pools: ArrayLike | None, shape: tuple[int, ...]) -> Array:
    if pools is None:
        return np.arange(np.prod(shape)).reshape(shape)
    labels = checks.numeric(pools, "pools")
    if labels.shape != shape:
        raise InputError(f"`pools` has shape {labels.shape}; give a label for each event, as {shape}.")
    return np.unique(labels, return_inverse=True)[1].reshape(shape)
