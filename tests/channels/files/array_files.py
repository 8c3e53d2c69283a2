"""Writing array files as other programs do, and reading them as a run does."""

import re
from pathlib import Path

import cochannel
import h5py
import numpy as np
import pytest
from cochannel.agents.problems.kind import channel_layout
from cochannel.channels.files.remarks import collected
from cochannel.channels.settings import ChannelSettings
from cochannel.channels.source import load_network, with_defaults
from cochannel.core.streams import Streams
from scipy import io, sparse

SAVED = Path(__file__).parent / "saved"
G = np.array([[1.5, 0.25, 0.0], [0.125, 2.5, 0.5], [0.75, 0.0625, 3.5]])


def read(path, kind="siso", trial=0, **keys):
    settings = with_defaults(ChannelSettings(file=str(path), **keys), channel_layout(kind))
    return load_network(settings, channel_layout(kind), Streams(0, trial))


def gives(path, expected, kind="siso", **keys):
    values = read(path, kind, **keys).values
    np.testing.assert_allclose(values[..., 0] if np.ndim(expected) == 2 else values, expected)


def refused(path, message, kind="siso", **keys):
    with pytest.raises(cochannel.InputError, match=re.escape(message)) as caught:
        read(path, kind, **keys)
    return caught.value


def remarks(path, kind="siso", **keys):
    with collected() as found:
        read(path, kind, **keys)
    return found


def cell(shape, item):
    cells = np.empty(shape, object)
    for index in np.ndindex(shape):
        cells[index] = item(*index)
    return cells


def structs(shape, **fields):
    array = np.empty(shape, [(name, object) for name in fields])
    for name, item in fields.items():
        array[name] = cell(shape, item)
    return array


def _put(file, group, name, value):
    def numbers(array):
        data = np.ascontiguousarray(array.T)
        return data.view([("real", "f8"), ("imag", "f8")]) if np.iscomplexobj(data) else data

    def references(cells):
        held = file.require_group("#refs#")
        refs = [_put(file, held, str(len(held)), item).ref for item in cells.T.flat]
        return np.array(refs, h5py.ref_dtype).reshape(cells.T.shape)

    kind = "double"
    if isinstance(value, str):
        item, kind = group.create_dataset(name, data=np.uint16([[ord(c)] for c in value])), "char"
    elif sparse.issparse(value):
        item = group.create_group(name)
        item.update(data=numbers(value.data), ir=value.indices, jc=value.indptr)
        item.attrs["MATLAB_sparse"] = np.uint64(value.shape[0])
    elif isinstance(value, dict):
        item, kind = group.create_group(name), "struct"
        for key, part in value.items():
            _put(file, item, key, part)
    elif (value := np.atleast_2d(value)).dtype.names:
        item, kind = group.create_group(name), "struct"
        item.update({key: references(value[key]) for key in value.dtype.names})
    elif value.dtype == object:
        item, kind = group.create_dataset(name, value.T.shape, h5py.ref_dtype), "cell"
        item[...] = references(value)
    elif not value.size:
        item = group.create_dataset(name, data=np.uint64(value.shape))
        item.attrs["MATLAB_empty"] = np.uint8(1)
    else:
        item = group.create_dataset(name, data=numbers(value))
    item.attrs["MATLAB_class"] = np.bytes_(kind)
    return item


def save_v73(path, **variables):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            _put(file, file, name, value)
    with open(path, "r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")
    return path


def save_v7(path, **variables):
    io.savemat(path, variables, do_compression=True)
    return path


def save_v6(path, **variables):
    io.savemat(path, variables)
    return path


def save_npz(path, **arrays):
    with open(path, "wb") as file:
        np.savez(file, **arrays)
    return path


def save_hdf5(path, **items):
    with h5py.File(path, "w") as file:
        file.update(items)
    return path
