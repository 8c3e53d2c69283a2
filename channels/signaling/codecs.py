"""Codecs, which turn a message's values into bytes and back.

A message is a flat row of real scalars. A codec may keep a memory of earlier messages, at each
sender and at each listener. A flow is one kind of message, and has a codec of its own.

A codec is `chained` if it codes changes, and a gap is a message that a listener has missed.
`quantizer` rounds each scalar to `bits` bits, and with `EXACT_BITS`, which is 64, it sends the
floats themselves.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array, Rows
from ...core.errors import InputError
from ...core.registry import (
    Derived,
    Options,
    Part,
    Registry,
    as_part,
    configured,
    filled_options,
    label,
    options_of,
)
from ...core.user_code import Memory, UserCodeError, acting_as, as_numbers, check_memory, invoke
from . import quantizer
from .quantizer import EXACT_BITS
from .settings import LinkSettings

CODECS = Registry(
    "link.codec", __package__, {"uniform": [".codecs:Uniform"], "compact": [".compact:Compact"]}
)
DECODED_INFINITY = "returned infinity. Prices in watts can pass 1e12: check the codec's range."


class Coded(NamedTuple):
    """Some of the messages that were encoded together."""

    rows: Rows  # These select them among all that were encoded.
    payload: Array  # [message, byte], padded with zeros if the messages differ in length
    bits: Array | int  # Each message is billed at its length: one number, or [message].


class Content(NamedTuple):
    """What both ends of a flow know about its messages beforehand.

    Attributes:
        kind: What the messages are for.
        block: It is n if a message is a row of packed Hermitian n×n matrices that are positive
            semidefinite, and so 1 for powers or prices on carriers. With 0, the scalars can be any
            real numbers.
    """

    kind: Literal["price", "measurement", "control"] = "price"
    block: int = 0


ANY_NUMBERS = Content()


class BatchCodec(Part, ABC):
    """A codec for many messages at once. Senders and listeners each have a row of memory."""

    content: Derived[Content] = ANY_NUMBERS

    @property
    def chained(self) -> bool:
        """Whether a message needs the one before.

        After a gap, the link then sends exact values, which become the memory.
        """
        return False

    @property
    def is_exact(self) -> bool:
        """Whether decoding gives back the very values that were encoded."""
        return False

    def new_memory(self, count: int, width: int) -> Array:
        """Blank memory [count, ...] for messages of up to `width` scalars.

        If it has no entries, one decoding serves all listeners.
        """
        return np.zeros((count, 0))

    def most_bits(self, scalars: Array) -> Array:
        """The bits to allow for messages with these numbers of scalars."""
        return EXACT_BITS * scalars

    @abstractmethod
    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """Encode messages, and yield them in one group or several.

        Args:
            values: The messages [message, scalar].
            memory: Their senders' memory [message, ...], which this may write into.
            nodes: Their senders [message], to be named if a researcher's code fails.
        """

    @abstractmethod
    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        """Decode payloads [message, byte] to values [message, scalars].

        `memory` and `nodes` are as in `encode_all`, but they are the listeners'.
        """


class Uniform(BatchCodec):
    """A quantiser with equal steps, for the values or their change against the listeners' copy.

    If it is `differential`, the memory is that copy.
    """

    bits: int = EXACT_BITS
    differential: bool = False

    @property
    def chained(self) -> bool:
        return self.differential

    @property
    def is_exact(self) -> bool:
        return self.bits == EXACT_BITS

    def new_memory(self, count: int, width: int) -> Array:
        return np.zeros((count, width if self.differential else 0))

    def most_bits(self, scalars: Array) -> Array:
        return quantizer.payload_bits(scalars, self.bits)

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """Yield all messages as one group. If differential, this also updates `memory`."""
        scalars = values.shape[1]
        if self.differential:
            payload = quantizer.pack(values - memory[:, :scalars], self.bits)
            # The sender decodes its own message, to keep the same copy as its listeners.
            self.decode_all(payload, scalars, memory, nodes)
        else:
            payload = quantizer.pack(values, self.bits)
        yield Coded(slice(None), payload, quantizer.payload_bits(scalars, self.bits))

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        """The values [message, scalar]. If differential, they are also written to `memory`."""
        values = quantizer.unpack(payload, scalars, self.bits)
        if self.differential:
            values = values + memory[:, :scalars]
            memory[:, :scalars] = values
        return values


class KeyedCodec(BatchCodec):
    """A chained codec that mends a gap with a key message, which needs no earlier one.

    The messages of one `Coded` are all keys, or none is. `memory` is the senders', [count, ...].
    All listeners that can decode a message have the same memory afterwards, and the same values.
    """

    @property
    def chained(self) -> bool:
        return True

    @abstractmethod
    def request_keys(self, memory: Array, asked: Array) -> None:
        """Make the next message of the senders that the mask `asked` marks a key."""

    @abstractmethod
    def is_key(self, payload: Array) -> bool:
        """Whether the message with these bytes is a key."""

    @abstractmethod
    def conveyed(self, memory: Array) -> Array:
        """What a threshold compares each sender's next message against, [count, scalars]."""


class Signs(BatchCodec):
    """The code for decisions, which are 1 for yes, −1 for no and 0 for not yet: two bits each."""

    @property
    def is_exact(self) -> bool:
        return True

    def most_bits(self, scalars: Array) -> Array:
        return 2 * scalars

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """Yield all messages as one group. Each has its bits for yes, and then its bits for no."""
        bits = np.hstack([values > 0, values < 0])
        yield Coded(slice(None), np.packbits(bits, 1), bits.shape[1])

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        """The values [message, scalar] as 1, 0 or −1, from a bit for yes and one for no."""
        bits = np.unpackbits(payload, 1, count=2 * scalars).astype(float)
        is_yes = bits[:, :scalars]
        is_no = bits[:, scalars:]
        return np.asarray(is_yes - is_no)


class OnOff(BatchCodec):
    """The code for a schedule, whose values are 1 for on and 0 for off: one bit each."""

    @property
    def is_exact(self) -> bool:
        return True

    def most_bits(self, scalars: Array) -> Array:
        return scalars

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        yield Coded(slice(None), np.packbits(values > 0, 1), values.shape[1])

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        return np.unpackbits(payload, 1, count=scalars).astype(float)


class Codec(BatchCodec):
    """A codec of one's own, written for one message. Annotated attributes are its options.

    `memory` is a dict of arrays that is checkpointed. Each sender has its own, and each listener
    has one for each sender. A listener decodes only what reaches it.
    """

    @abstractmethod
    def encode(self, values: Array, memory: Memory) -> bytes:
        """From flat real values to a payload, which is billed at its length."""

    @abstractmethod
    def decode(self, payload: bytes, memory: Memory) -> Array:
        """As many values as were encoded."""

    def new_memory(self, count: int, width: int) -> Array:
        return np.array([{} for _ in range(count)], object)

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """Call `encode` for each message, check what it did, and group the payloads by length."""
        name = f"{label(self)}.encode"
        by_length: dict[int, dict[int, bytes]] = {}  # Each inner dict maps rows to payloads.
        for row, node in enumerate(nodes.tolist()):
            with acting_as(node):
                payload = invoke(name, self.encode, values[row].copy(), memory[row])
                if not isinstance(payload, bytes | bytearray):
                    found = type(payload).__name__
                    raise UserCodeError.of(name, self.encode, f"returned a {found}. Return bytes.")
                check_memory(name, self.encode, memory[row])
            by_length.setdefault(len(payload), {})[row] = bytes(payload)
        for length, payloads in by_length.items():
            rows = np.array(list(payloads))
            joined = np.frombuffer(b"".join(payloads.values()), np.uint8)
            yield Coded(rows, joined.reshape(len(rows), length), 8 * length)

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        """Call `decode` for each message, and check what it did."""
        name = f"{label(self)}.decode"
        values = np.empty((len(payload), scalars))
        for row, node in enumerate(nodes.tolist()):
            with acting_as(node):
                decoded = invoke(name, self.decode, payload[row].tobytes(), memory[row])
                if _holds_infinity(decoded):
                    raise UserCodeError.of(name, self.decode, DECODED_INFINITY)
                values[row] = as_numbers(name, self.decode, decoded, (scalars,), real=True)
                check_memory(name, self.decode, memory[row])
        return values


def _holds_infinity(decoded: object) -> bool:
    if not isinstance(decoded, np.ndarray) or decoded.dtype.kind != "f":
        return False
    return bool(np.isinf(decoded).any())


class Codecs(NamedTuple):
    """The codec for each kind of message."""

    price: BatchCodec
    measurement: BatchCodec
    control: BatchCodec


def choose_codecs(
    link: LinkSettings, prices: int, measurements: int
) -> tuple[Codecs, LinkSettings]:
    """The codecs that the `[link]` section asks for, and the section with their options filled in.

    Args:
        link: The section, with its tables for measurements and for control messages.
        prices: The `Content.block` of a price.
        measurements: The `Content.block` of a measurement.
    """
    price_codec, link = choose_codec(link, Content("price", prices))
    measurement_codec, measurement_link = _codec_of_table(
        link.measurement, Content("measurement", measurements)
    )
    control_codec, control_link = _codec_of_table(link.control, Content("control"))
    link = replace(link, measurement=measurement_link, control=control_link)
    return Codecs(price_codec, measurement_codec, control_codec), link


def _codec_of_table(
    table: LinkSettings | None, content: Content
) -> tuple[BatchCodec, LinkSettings | None]:
    """`choose_codec` for `link.measurement` or `link.control`. With no table, values are exact."""
    if table is None:
        return Uniform(), None
    return choose_codec(table, content, f"link.{content.kind}")


def choose_codec(
    settings: LinkSettings, content: Content = ANY_NUMBERS, name: str = "link"
) -> tuple[BatchCodec, LinkSettings]:
    """One flow's codec, and its settings with the codec's options filled in.

    The settings name a built-in codec, a `file.py:name` or an object. The result is a new instance.

    Args:
        settings: The flow's section of the scenario.
        content: What its messages hold.
        name: The name of that section, for messages.
    """
    reference = "uniform" if settings.codec is None else settings.codec
    registry = replace(CODECS, key=f"{name}.codec")
    base: type[BatchCodec] = BatchCodec if registry.is_builtin(reference) else Codec  # type: ignore[type-abstract]
    part = as_part(registry.key, registry.find(reference), base)

    from_keys = _options_from_keys(settings)
    undeclared = from_keys.keys() - options_of(part).keys()
    if undeclared:
        raise InputError(
            f"{name}.{min(undeclared)}: does not apply to the codec '{label(reference)}'. "
            "Remove it."
        )
    if settings.is_uniform and settings.options:
        raise InputError(f"{name}.options: is for another codec. Set {name}.codec, or {name}.bits.")
    options = filled_options(f"{name}.options", part, (settings.options or {}) | from_keys)
    if not settings.is_uniform:  # Any other codec has all its options stored in `options`.
        settings = replace(settings, bits=EXACT_BITS, differential=False, options=options or None)

    codec = configured(registry.key, part, options)
    codec.content = content
    return codec, settings


def _options_from_keys(settings: LinkSettings) -> Options:
    """The codec's options that are set by the link's own keys `bits` and `differential`."""
    options: Options = {}
    if settings.bits != EXACT_BITS:
        options["bits"] = settings.bits
    if settings.differential:
        options["differential"] = settings.differential
    return options
