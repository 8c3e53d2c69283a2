"""The sections `[link]` and `[frame]` of a scenario.

`[link]` says what happens to the users' messages on their way: loss, delay, noise and coding.
`[frame]` says how much air time those messages take.
"""

from dataclasses import dataclass, fields
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Literal

import numpy as np

from ...core.arrays import Array, from_db
from ...core.errors import InputError
from ...core.keys import MOST_ROUNDS, Numbers, Section, key, named_key, numbers
from .quantizer import EXACT_BITS, MOST_QUANTISED_BITS

MOST_LOSS = 0.95  # A higher loss rate counts as this in an estimate of the lag.


class Effect(Flag):
    """What a link's keys do to its messages. The rest of a run asks for these, and not for keys."""

    NONE = 0
    LOSS = auto()  # A listener can miss a message.
    DELAY = auto()  # A message can arrive in a later round.
    OVERTAKING = auto()  # It can arrive after a newer one.
    NOISE = auto()  # Each listener gets its values with random errors of its own.
    COST_NOISE = auto()  # Noise is added to the total price that a user pays.
    ROUNDING = auto()  # A codec changes its values.
    STALENESS = auto()  # Small changes are not sent.
    OMISSION = auto()  # What listeners already hold is not sent again.


@dataclass(frozen=True)
class LinkSettings(Section):
    """The link that prices cross. Measurements and control messages have links of their own."""

    delivery: Literal["broadcast", "unicast", "air"] = key(
        "broadcast",
        "A `broadcast` counts once, and `unicast` once for each listener. With `air`, prices are "
        "pilots.",
    )
    loss: Numbers = key(
        0.0,
        "The probability that a listener misses a price: one value, one per sender, or a table "
        "[listener, sender].",
    )
    burst: float | None = key(
        None, "The mean length of an outage, in rounds. By default losses are independent.", ge=1
    )
    delay: int | tuple[int, int] = key(
        0,
        "The rounds that a message is in flight, or [least, most] for a uniform draw for each "
        "delivery.",
    )
    noise: float = key(
        0.0,
        "The standard deviation of Gaussian noise that is added to each scalar of the total "
        "price that a user pays, in utility per unit of power.",
        ge=0,
        le=1e100,
    )
    relative_noise: float = key(
        0.0,
        "Each received scalar is multiplied by 1 + this times a standard normal.",
        ge=0,
        le=1e30,
    )
    measurement_noise: float = key(
        0.0,
        "Each scalar of measured interference is multiplied by 1 + this times a standard normal.",
        ge=0,
        le=1e30,
    )
    codec: object = named_key(
        None,
        "It is `uniform`, which is the default, or `compact`, or your own as `file.py:name` or "
        "as the object.",
    )
    options: dict[str, object] | None = named_key(None, "The options that the codec declares.")
    bits: int = key(
        EXACT_BITS,
        "The bits per scalar. 64 is exact. With 1 to 32, each message also has a 32-bit scale.",
        ge=1,
        le=64,
    )
    differential: bool = key(False, "Send the change against the listeners' copy.")
    threshold: float | None = key(
        None,
        "Stay silent until the price has changed by more than this share of its norm.",
        ge=0,
        le=1e100,
    )
    refresh: int = key(
        10,
        "On a link that can lose messages, a silent user repeats its price after so many rounds.",
        ge=1,
        le=MOST_ROUNDS,
    )
    cutoff_db: float | None = key(
        None,
        "A user ignores a receiver's price if at full power it reaches that receiver with less "
        "than this interference-to-noise ratio.",
        ge=-1000,
        le=1000,
    )
    expiry: int = key(
        3,
        "The rounds after a crash until the others discard that user's price.",
        ge=0,
        le=MOST_ROUNDS,
    )

    neighbours: int | None = named_key(
        None, "A user listens only to so many receivers: those that it disturbs most.", ge=0
    )
    latency_ms: Numbers = named_key(
        None, "The milliseconds that a message takes: one value, or one per user. The default is 0."
    )
    bitrate: Numbers = named_key(
        None,
        "The link's rate in bit/s: one value, or one per user. A payload takes its length over "
        "this. By default it takes no time.",
    )
    pilot_power: float | None = named_key(
        None,
        "A pilot's largest power, with delivery by `air`. By default pilots are heard without "
        "noise.",
        gt=0,
        le=1e100,
    )
    pilot_power_dbm: float | None = named_key(
        None, "A pilot's largest power in dBm.", ge=-1000, le=1000
    )
    measurement: "LinkSettings | None" = named_key(
        None,
        "A table of these keys for the measurements, on their way from a receiver to its "
        "transmitter. By default they are exact, sure and instant.",
    )
    control: "LinkSettings | None" = named_key(
        None,
        "A table of these keys for reports, announcements and other control messages. By "
        "default they are exact, sure and instant.",
    )

    def effects_by_key(self) -> dict[str, Effect]:
        """The keys that impair this link, and how. A new impairment adds its line here."""
        if self is PERFECT:
            return {}
        least_delay, most_delay = self.delays
        overtaking = Effect.OVERTAKING if most_delay > least_delay else Effect.NONE
        staleness = Effect.STALENESS if self.threshold else Effect.NONE
        table = [
            ("loss", numbers("link.loss", self.loss).any(), Effect.LOSS),
            ("delay", most_delay > 0, Effect.DELAY | overtaking),
            ("noise", self.noise > 0, Effect.COST_NOISE),
            ("relative_noise", self.relative_noise > 0, Effect.NOISE),
            ("codec", not self.is_uniform, Effect.ROUNDING),
            ("bits", self.bits != EXACT_BITS, Effect.ROUNDING),
            ("differential", self.differential, Effect.OMISSION),
            ("threshold", self.threshold is not None, Effect.OMISSION | staleness),
        ]
        return {name: effect for name, is_set, effect in table if is_set}

    @property
    def expected_lag(self) -> float:
        """Roughly, the extra rounds until a message arrives. Each impairment adds its own.

        It is the longest delay, plus the mean number of losses before a delivery, plus the length
        of an outage.
        """
        loss = min(float(np.max(self.loss)), MOST_LOSS)
        outage = (self.burst or 0) if loss > 0 else 0
        return self.delays[1] + loss / (1 - loss) + outage

    def set_keys(self) -> list[str]:
        """The keys that make it differ from a perfect link, without those that qualify another.

        A key that can be switched off by a value other than its default has a line here.
        """
        is_switched_off = {
            "loss": not np.any(self.loss),
            "delay": not self.delays[1],
            "threshold": not self.threshold,
            "codec": self.is_uniform,
        }
        keys = [key for key in self.changed_keys() if key not in ("refresh", "options")]
        return [key for key in keys if not is_switched_off.get(key)]

    @property
    def effects(self) -> Effect:
        """All that its keys do to a message."""
        return reduce(or_, self.effects_by_key().values(), Effect.NONE)

    @property
    def impairs(self) -> bool:
        """Whether this link differs from an ideal one in anything but time."""
        return bool(self.effects)

    @property
    def is_exact(self) -> bool:
        """Whether a listener that has missed nothing holds the sender's values."""
        inexact = Effect.NOISE | Effect.COST_NOISE | Effect.ROUNDING | Effect.STALENESS
        return not self.effects & inexact

    @property
    def may_miss(self) -> bool:
        """Whether a message can be lost, or be overtaken."""
        return bool(self.effects & (Effect.LOSS | Effect.OVERTAKING))

    @property
    def is_late(self) -> bool:
        """Whether loss or delay can leave a listener with a message from an earlier round."""
        return bool(self.effects & (Effect.LOSS | Effect.DELAY))

    @property
    def prunes(self) -> bool:
        """Whether users listen to only some of the receivers that they disturb."""
        return self.cutoff_db is not None or self.neighbours is not None

    @property
    def impairs_listeners(self) -> bool:
        """Whether two listeners can come to hold different copies of a price."""
        return self.may_miss or Effect.NOISE in self.effects or self.prunes

    @property
    def measuring(self) -> "LinkSettings":
        """The link of the measurements."""
        return self.measurement or PERFECT

    @property
    def controlling(self) -> "LinkSettings":
        """The link of the control messages."""
        return self.control or PERFECT

    @property
    def by_kind(self) -> dict[str, "LinkSettings"]:
        """The three links under their keys, in the order of the ledger's headings."""
        return {"link": self, "link.measurement": self.measuring, "link.control": self.controlling}

    @property
    def is_uniform(self) -> bool:
        """Whether its codec is the default one."""
        return self.codec is None or self.codec == "uniform"

    @property
    def pilot_limit(self) -> float | None:
        """A pilot's largest power in watts, or None if pilots are heard without noise."""
        if self.pilot_power_dbm is None:
            return self.pilot_power
        return float(from_db(self.pilot_power_dbm - 30))

    @property
    def delays(self) -> tuple[int, int]:
        """The least and the most rounds that a message is in flight."""
        return (self.delay, self.delay) if isinstance(self.delay, int) else self.delay

    def loss_rates(self, nodes: int) -> Array:
        """The probability of each loss, [listener, sender]."""
        return np.broadcast_to(numbers("link.loss", self.loss), (nodes, nodes))

    def changed_keys(self) -> list[str]:
        """The keys whose values are not their defaults."""
        changed = []
        for field in fields(self):
            value = getattr(self, field.name)
            default = getattr(PERFECT, field.name)
            if value is not default and not np.array_equal(np.asarray(value, object), default):
                changed.append(field.name)
        return changed

    def _refuse(self, section: str, keys: tuple[str, ...], reason: str) -> None:
        """Raise an error for the first of these keys that is not at its default."""
        for name in self.changed_keys():
            if name in keys:
                raise InputError(f"{section}.{name}: {reason}. Remove the key.")

    def check(self, nodes: int) -> None:
        """Refuse keys that contradict one another, or do not fit a network of so many nodes."""
        for name, link in self.by_kind.items():
            if link is PERFECT:
                continue
            link._check_loss(name, nodes)
            link._check_delay(name)
            link._check_bits(name)
            if link is not self:
                link._refuse(name, PRICES_ONLY, "is for prices alone")
                if link.delivery == "air":
                    raise InputError(f"{name}.delivery: only prices can be pilots. Remove the key.")
        if self.delivery == "air":
            self._refuse("link", DIGITAL_ONLY, "does not apply to pilots")
        elif self.pilot_limit is not None:
            raise InputError("link.pilot_power: is for pilots. Set link.delivery = 'air'.")
        if self.pilot_power is not None and self.pilot_power_dbm is not None:
            raise InputError("link.pilot_power: is also given in dBm. Keep one.")

    def check_for_decisions(self, method: str) -> None:
        """Refuse the keys that make no sense where the messages are decisions, and not prices."""
        reason = f"'{method}' tells all its neighbours each decision, in two bits"
        refused = (*NOT_FOR_DECISIONS, "threshold") if self.threshold else NOT_FOR_DECISIONS
        self._refuse("link", refused, reason)
        if self.delivery == "air":
            raise InputError(f"link.delivery: {reason}. Use 'broadcast' or 'unicast'.")

    def _check_loss(self, name: str, nodes: int) -> None:
        """Check `loss` and `burst` in the section `name`, for a network of so many nodes."""
        loss = numbers(f"{name}.loss", self.loss)
        shapes: list[tuple[int, ...]] = [(), (nodes,)]
        or_a_table = ""
        if name == "link":  # Only prices have several listeners.
            shapes.append((nodes, nodes))
            or_a_table = f" or a {nodes} x {nodes} table"
        if loss.shape not in shapes:
            raise InputError(
                f"{name}.loss: has shape {list(loss.shape)}. Give one value, {nodes} values "
                f"(one per sender){or_a_table}."
            )
        if loss.min() < 0 or loss.max() > 1:
            raise InputError(f"{name}.loss: is a probability. Give values from 0 to 1.")
        # Two outages have at least one round between them, which bounds the share that is lost.
        if self.burst is not None and loss.max() > self.burst / (self.burst + 1):
            raise InputError(
                f"{name}.burst: outages of {self.burst:g} rounds cannot add up to a loss of "
                f"{loss.max():g}. Lengthen them, or lower {name}.loss."
            )

    def _check_delay(self, name: str) -> None:
        """Refuse a delay that is negative, reversed or too long. `name` is this link's section."""
        least, most = self.delays
        if not 0 <= least <= most:
            raise InputError(
                f"{name}.delay: give 0 or more rounds, or [least, most] in that order."
            )
        if most > MOST_ROUNDS:
            raise InputError(f"{name}.delay: is too long. Give at most {MOST_ROUNDS:.0e} rounds.")

    def _check_bits(self, name: str) -> None:
        if MOST_QUANTISED_BITS < self.bits < EXACT_BITS:
            raise InputError(f"{name}.bits: give 1 to 32 to quantise, or 64 for exact values.")


PERFECT = LinkSettings()  # This link is exact, sure and instant.

# These keys are refused in `link.measurement` and `link.control`.
PRICES_ONLY = (
    "measurement_noise",
    "cutoff_db",
    "neighbours",
    "expiry",
    "measurement",
    "control",
    "pilot_power",
    "pilot_power_dbm",
)
# These are refused where the messages are decisions, and not prices.
NOT_FOR_DECISIONS = (
    "codec",
    "bits",
    "differential",
    "noise",
    "relative_noise",
    "cutoff_db",
    "neighbours",
)
# These are refused where prices are sent as pilots.
DIGITAL_ONLY = ("codec", "options", "bits", "differential", "cutoff_db", "neighbours", "bitrate")


@dataclass(frozen=True, kw_only=True)
class FrameSettings(Section):
    """The air time that coordination takes. signaling.md says what each method is charged."""

    symbols: float | None = key(
        None,
        "The symbols in a coherence block. With it, a run has `overhead` and `net_utility`.",
        gt=0,
    )
    estimate_symbols: float = key(
        1.0, "The symbols that a pilot or a channel estimate takes.", ge=0, le=1e100
    )
    message_symbols: float = key(
        5.0, "The symbols that a message takes, whatever its length.", ge=0, le=1e100
    )
    bits_per_symbol: float | None = key(
        None,
        "With this key, messages are charged by their length instead, at so many bits per "
        "symbol on each carrier.",
        gt=0,
    )
    control: bool = key(
        False,
        "Also charge the announcements and reports that serve only the schedule and the stop rule.",
    )
