"""What a sender asks of a chained codec that can also code a message to stand alone."""

from abc import abstractmethod

from ...core.arrays import Array
from .codecs import BatchCodec


class KeyedCodec(BatchCodec):
    """After a gap it sends key messages, which need no earlier one, in place of exact values.

    The messages of one `Coded` are all keys, or none is. `memory` is the senders', [count, ...].
    """

    @property
    def chained(self) -> bool:
        return True

    @abstractmethod
    def request_keys(self, memory: Array, asked: Array) -> None:
        """The next message of the senders that the mask `asked` marks must be a key."""

    @abstractmethod
    def is_key(self, payload: Array) -> bool:
        """Of one message's bytes."""

    @abstractmethod
    def conveyed(self, memory: Array) -> Array:
        """[count, scalars]: what a threshold compares the next message against."""
