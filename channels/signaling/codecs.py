"""How a message's values become bytes, and back."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np

from ...core.arrays import Array, Rows
from ...core.errors import InputError
from ...core.registry import (
    Derived,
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
from .quantizer import EXACT
from .settings import LinkSettings

CODECS = Registry(
    "link.codec", __package__, {"uniform": [".codecs:Uniform"], "compact": [".compact:Compact"]}
)


class Coded(NamedTuple):
    """Some of the messages, whose payloads have one length."""

    rows: Rows
    payload: Array  # [messages, bytes]
    bits: int


class Content(NamedTuple):
    """What both ends of a flow know about its messages beforehand."""

    kind: Literal["price", "measurement", "control"] = "price"
    # n, if a message is a row of packed Hermitian n×n matrices that are positive semidefinite; 1
    # for powers or prices on carriers. With 0, the scalars can be any real numbers.
    block: int = 0


ANY_NUMBERS = Content()


class BatchCodec(Part, ABC):
    """Codes many messages at once. Senders and listeners each have a row of memory."""

    content: Derived[Content] = ANY_NUMBERS

    @property
    def chained(self) -> bool:
        """Whether a message needs the one before. After a gap, the link then sends exact values,
        which become the memory.
        """
        return False

    @property
    def is_exact(self) -> bool:
        return False

    def new_memory(self, count: int, width: int) -> Array:
        """[count, ...]. With no entries, one decoding serves all listeners."""
        return np.zeros((count, 0))

    def most_bits(self, scalars: Array) -> Array:
        """What messages of these sizes can cost."""
        return EXACT * scalars

    @abstractmethod
    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        """`values` is [messages, scalars]. It may write into `memory`."""

    @abstractmethod
    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array: ...


class Uniform(BatchCodec):
    """Equal steps, of the values or of their change against the listeners' copy."""

    bits: int = EXACT
    differential: bool = False

    @property
    def chained(self) -> bool:
        return self.differential

    @property
    def is_exact(self) -> bool:
        return self.bits == EXACT

    def new_memory(self, count: int, width: int) -> Array:
        return np.zeros((count, width * self.differential))

    def most_bits(self, scalars: Array) -> Array:
        return quantizer.payload_bits(scalars, self.bits)

    def encode_all(self, values: Array, memory: Array, nodes: Array) -> Iterator[Coded]:
        scalars = values.shape[1]
        if self.differential:
            payload = quantizer.pack(values - memory[:, :scalars], self.bits)
            self.decode_all(payload, scalars, memory, nodes)
        else:
            payload = quantizer.pack(values, self.bits)
        yield Coded(slice(None), payload, quantizer.payload_bits(scalars, self.bits))

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        values = quantizer.unpack(payload, scalars, self.bits)
        if self.differential:
            memory[:, :scalars] = values = values + memory[:, :scalars]
        return values


class KeyedCodec(BatchCodec):
    """A chained codec that mends a gap with a key message, which needs no earlier one.

    The messages of one `Coded` are all keys, or none is. `memory` is the senders', [count, ...].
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
        bits = np.hstack([values > 0, values < 0])
        yield Coded(slice(None), np.packbits(bits, 1), bits.shape[1])

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        bits = np.unpackbits(payload, 1, count=2 * scalars).astype(float)
        return np.asarray(bits[:, :scalars] - bits[:, scalars:])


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
        name, by_length = f"{label(self)}.encode", dict[int, dict[int, bytes]]()
        for row, node in enumerate(nodes.tolist()):
            with acting_as(node):
                payload = invoke(name, self.encode, values[row].copy(), memory[row])
                if not isinstance(payload, bytes | bytearray):
                    found = type(payload).__name__
                    raise UserCodeError.of(name, self.encode, f"returned a {found}. Return bytes.")
                check_memory(name, self.encode, memory[row])
            by_length.setdefault(len(payload), {})[row] = bytes(payload)
        for length, payloads in by_length.items():
            table = np.frombuffer(b"".join(payloads.values()), np.uint8)
            yield Coded(np.array(list(payloads)), table.reshape(len(payloads), length), 8 * length)

    def decode_all(self, payload: Array, scalars: int, memory: Array, nodes: Array) -> Array:
        name, values = f"{label(self)}.decode", np.empty((len(payload), scalars))
        for row, node in enumerate(nodes.tolist()):
            with acting_as(node):
                arguments = payload[row].tobytes(), memory[row]
                decoded = invoke(name, self.decode, *arguments)
                if (
                    isinstance(decoded, np.ndarray)
                    and decoded.dtype.kind == "f"
                    and np.isinf(decoded).any()
                ):
                    fault = (
                        "returned infinity. Prices in watts can pass 1e12: check the codec's range."
                    )
                    raise UserCodeError.of(name, self.decode, fault)
                values[row] = as_numbers(name, self.decode, decoded, (scalars,), real=True)
                check_memory(name, self.decode, memory[row])
        return values


class Codecs(NamedTuple):
    price: BatchCodec
    measurement: BatchCodec
    control: BatchCodec


def choose_codec(
    settings: LinkSettings, content: Content = ANY_NUMBERS, name: str = "link"
) -> tuple[BatchCodec, LinkSettings]:
    """A flow's codec, and its section `name` with the options filled in."""
    reference = "uniform" if settings.codec is None else settings.codec
    registry = replace(CODECS, key=f"{name}.codec")
    kind: type[BatchCodec] = BatchCodec if registry.is_builtin(reference) else Codec  # type: ignore[type-abstract]
    part = as_part(registry.key, registry.find(reference), kind)
    keys = {"bits": settings.bits != EXACT, "differential": settings.differential}
    given = {key: getattr(settings, key) for key, is_set in keys.items() if is_set}
    for key in sorted(given.keys() - options_of(part).keys()):
        raise InputError(
            f"{name}.{key}: does not apply to the codec '{label(reference)}'. Remove it."
        )
    if settings.is_uniform and settings.options:
        raise InputError(f"{name}.options: is for another codec. Set {name}.codec, or {name}.bits.")
    options = filled_options(f"{name}.options", part, (settings.options or {}) | given)
    if not settings.is_uniform:
        settings = replace(settings, bits=EXACT, differential=False, options=options or None)
    codec = configured(registry.key, part, options)
    codec.content = content
    return codec, settings


def choose_codecs(
    link: LinkSettings, prices: int, measurements: int
) -> tuple[Codecs, LinkSettings]:
    """The two numbers are the `Content.block` of these messages."""
    price, link = choose_codec(link, Content("price", prices))

    def inner(own: LinkSettings | None, content: Content) -> tuple[BatchCodec, LinkSettings | None]:
        return choose_codec(own, content, f"link.{content.kind}") if own else (Uniform(), None)

    measurement, measuring = inner(link.measurement, Content("measurement", measurements))
    control, controlling = inner(link.control, Content("control"))
    link = replace(link, measurement=measuring, control=controlling)
    return Codecs(price, measurement, control), link
