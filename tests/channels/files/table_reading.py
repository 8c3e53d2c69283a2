"""Reading a table that a test writes, without the cost of planning a run."""

import re

import cochannel
import pytest
from cochannel.agents.problems.kind import channel_layout
from cochannel.channels.files.positions.reading import read_positions
from cochannel.channels.files.radio import read_network
from cochannel.channels.files.remarks import collected
from cochannel.channels.settings import ChannelSettings


class Reader:
    """Each text gets a file of its own, since opened files are cached."""

    def __init__(self, folder):
        self.folder, self.count, self.remarks = folder, 0, None

    def path(self, content):
        if not isinstance(content, str | bytes):
            return str(content)
        self.count += 1
        path = self.folder / f"t{self.count}.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return str(path)

    def network(self, content, kind="siso", trial=0, **keys):
        with collected() as self.remarks:
            network = read_network(
                ChannelSettings(file=self.path(content), **keys), channel_layout(kind), trial
            )
        return network if network.links is None else network.dense()

    def gains(self, content, **keys):
        """[rx, tx], or with several carriers [rx, tx, carrier]."""
        values = self.network(content, **keys).values
        return values[..., 0] if values.shape[2:] == (1,) else values

    def positions(self, content, trial=0, **keys):
        with collected() as self.remarks:
            return read_positions(ChannelSettings(positions=self.path(content), **keys), trial)

    @property
    def unused(self):
        return [item for items in self.remarks.unused.values() for item in items]


def refusal(message):
    return pytest.raises(cochannel.InputError, match=re.escape(message))
