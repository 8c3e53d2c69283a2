"""The messages of a researcher's `UserMethod`, as a link carries them.

A message can be any array, but a link carries only real scalars. So each message travels with its
form: an integer that gives its kind and its shape.
"""

import math
from functools import cache

import numpy as np

from ...core.arrays import Array, pack_hermitian, unpack_hermitian, widened
from ...core.user_code import Function, UserCodeError
from .base import Messages
from .checks import are_hermitian, is_hermitian

# The lowest bits of a form hold the message's kind, and the next ones the length of each axis.
KIND_BITS = 2
AXIS_BITS = 15
MOST_AXES = 4
NO_MESSAGE = 0
REAL = 1
COMPLEX = 2
HERMITIAN = 3


def check_shape(name: str, function: Function, shape: tuple[int, ...]) -> None:
    """Refuse one user's message if no form can describe its shape."""
    if len(shape) > MOST_AXES or max(shape, default=0) >= 2**AXIS_BITS:
        limit = f"Send at most {MOST_AXES} axes, each shorter than {2**AXIS_BITS}."
        raise UserCodeError.of(name, function, f"returned shape {shape}. {limit}")


@cache
def _shape_code(shape: tuple[int, ...]) -> int:
    return sum(length << (KIND_BITS + AXIS_BITS * axis) for axis, length in enumerate(shape))


@cache
def shape_of(form: int) -> tuple[int, ...]:
    """The shape of a message of this form."""
    lengths = [(form >> (KIND_BITS + AXIS_BITS * axis)) % 2**AXIS_BITS for axis in range(MOST_AXES)]
    return tuple(length for length in lengths if length)


def packed(message: Array) -> tuple[Array, int]:
    """A message as real scalars, and the form that a listener knows them to have."""
    if not message.size:
        return message.real.ravel(), NO_MESSAGE
    shape_code = _shape_code(message.shape)
    if message.dtype.kind != "c":
        return message.astype(float).ravel(), shape_code + REAL
    if is_hermitian(message):
        return pack_hermitian(message[None])[0], shape_code + HERMITIAN
    return message.astype(complex).ravel().view(float), shape_code + COMPLEX


def packed_rows(messages: Array) -> Messages:
    """What `packed` gives for each row of `messages` [row, ...], padded to the longest."""
    rows = len(messages)
    entries = messages[0].size
    sizes = np.full(rows, entries)
    if not entries:
        return Messages(np.zeros((rows, 0)), sizes, np.full(rows, NO_MESSAGE))
    shape_code = _shape_code(messages.shape[1:])
    if messages.dtype.kind != "c":
        scalars = messages.astype(float).reshape(rows, entries)
        return Messages(scalars, sizes, np.full(rows, shape_code + REAL))
    hermitian = are_hermitian(messages)
    forms = shape_code + np.where(hermitian, HERMITIAN, COMPLEX)
    if hermitian.all():
        return Messages(pack_hermitian(messages).astype(float), sizes, forms)
    scalars = messages.astype(complex, order="C").reshape(rows, entries).view(float)
    scalars = np.where(hermitian[:, None], widened(pack_hermitian(messages), 2 * entries), scalars)
    return Messages(scalars, np.where(hermitian, entries, 2 * entries), forms)


def unpacked(scalars: Array, form: int) -> Array:
    """The messages [..., *shape] in `scalars` [..., scalars], which all have this form.

    Any padding at the end of the scalars is ignored. The result may be a view of them.
    """
    kind = form % 2**KIND_BITS
    entries = math.prod(shape_of(form))
    shape = scalars.shape[:-1] + shape_of(form)
    if kind == COMPLEX:
        return np.asarray(scalars[..., : 2 * entries].copy().view(complex).reshape(shape))
    if kind == HERMITIAN:
        return unpack_hermitian(scalars[..., :entries], shape[-1]).reshape(shape)
    return scalars[..., :entries].reshape(shape)
