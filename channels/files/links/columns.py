"""The columns of a link table: how their roles are spelled, and which end transmits.

A link table has a row for each reading of the channel from a source to a destination. A column's
role is what it holds, and its place is its number from 0.

`Columns` is a table with its header found: `roles` has each column's role, and `places` the best
column for each role. `chose` records a choice for the run's report.
"""

import re
from dataclasses import replace

from ....core.errors import InputError
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, chose
from ..tables.columns import Columns, find_columns
from ..tables.roles import DRAWS, place_of
from ..tables.table import ENDS, Table, node_id


def _words(text: str) -> set[str]:
    return set(text.split())


def _joined(first: str, second: str) -> set[str]:
    """Join each word of one list with each word of the other, in either order."""
    return {word for a in first.split() for b in second.split() for word in (a + b, b + a)}


_COEFFICIENT = "h g gain channel csi cfr s21 coefficient coef coeff"
_TRANSMITTED = "tx transmit transmitted transmitter src"
_RECEIVED = "rx receive received receiver dst"
_RADIOS = "mote device mac radio sensor ap bs ue user"

CARRIER_TITLES = _words("channel carrier subcarrier ch chan frequency freq")  # The surest ones.
# These are the roles of the columns that hold the readings, each with its titles.
VALUE_ROLES = {
    "rssi": _words("rssi rss rsrp ssrsrp prx pr signalstrength signallevel signal rxlev rxlevel")
    | _joined(_RECEIVED, "power pwr pow signalstrength"),
    "gain": _words("gain gains powergain pathgain channelgain linkgain h g value coefficient coef")
    | _words("coeff csi s21 h2 absh2 hsquared gainlin"),
    "path loss": _words("pathloss loss pl attenuation att couplingloss linkloss propagationloss"),
    "amplitude": _words("amplitude amp magnitude mag abs")
    | _joined(_COEFFICIENT, "mag abs amp magnitude"),
    "real": _words("real re realpart inphase") | _joined(_COEFFICIENT, "real re"),
    "imag": _words("imag im imaginary imagpart imaginarypart quadrature")
    | _joined(_COEFFICIENT, "imag im"),
    "phase": _words("phase angle ang arg phi") | _joined(_COEFFICIENT, "phase angle ang arg"),
}
LINK_COLUMNS = {
    "source": ENDS["source"] | _joined("tx src source from", _RADIOS) | {"transmitting"},
    "destination": ENDS["destination"] | _joined("rx dst dest to", _RADIOS) | {"receiving", "sink"},
    "carrier": CARRIER_TITLES
    | _words("tone sc subc rb prb resourceblock subband subchannel bin f fc band")
    | _joined("freq frequency fft", "bin center centre carrier channel"),
    "rx antenna": _joined("rx receive receiver", "antenna ant port element"),
    "tx antenna": _joined("tx transmit transmitter", "antenna ant port element"),
    "time": _words("time timestamp datetime date t ts slot timeslot tti round symbol timestep"),
    "draw": DRAWS,
    "tx power": _joined(_TRANSMITTED, "power pwr pow") | _words("ptx pt txp"),
    **VALUE_ROLES,
}
_REPEATABLE_ROLES = {*VALUE_ROLES, "carrier", "time", "draw"}  # Several columns may have each.

# These name an end of a link without saying whether it transmits.
_CELLULAR_ROLES = {
    "station": _words("ap bs basestation accesspoint gnb enb enodeb gnodeb cell pci gateway bssid"),
    "terminal": _words("ue sta user client terminal ms mobile device"),
}
# The ends of a cellular table are sought under these roles, in this order.
_CELLULAR_ENDS = (
    ("station", "terminal"),
    ("source", "station"),
    ("source", "terminal"),
    ("destination", "station"),
    ("destination", "terminal"),
)
_MODULUS = re.compile(r"\|[^|]+\|( ?[(\[]lin(ear)?[)\]])?")  # This fits "|h|", but not "|h|^2".


def _possible_directions(
    columns: Columns, roles: tuple[str, str], settings: ChannelSettings
) -> list[tuple[int, int]]:
    """List the ways in which the columns of these two roles could be (transmitter, receiver).

    Each way is a pair of places. Where the titles leave it open, a way must fit all of
    `channel.pairs`, so without that key both remain.
    """
    first = columns.places[roles[0]]
    second = columns.places[roles[1]]
    if roles[0] == "destination":
        return [(second, first)]
    # An RSRP is measured by the terminal, so the station transmits.
    if roles[0] == "source" or any("rsrp" in heading.name for heading in columns.headings):
        return [(first, second)]
    ids = {place: set(columns.ids(place)) for place in (first, second)}
    return [
        (tx, rx)
        for tx, rx in ((first, second), (second, first))
        if all(node_id(a) in ids[tx] and node_id(b) in ids[rx] for a, b in settings.pairs or ())
    ]


def _with_direction(columns: Columns, roles: tuple[str, str], settings: ChannelSettings) -> Columns:
    """Make a source and a destination of the columns of these two roles, or ask which is which."""
    titles = columns.titles
    directions = _possible_directions(columns, roles, settings)
    if len(directions) != 1:
        first = columns.places[roles[0]]
        second = columns.places[roles[1]]
        raise AmbiguityError(
            f"{columns.table.path}: either {columns.name(first)} or {columns.name(second)} could "
            f'transmit. Set channel.columns = {{"{titles[first][:40]}" = "tx", '
            f'"{titles[second][:40]}" = "rx"}}, or the reverse.',
            "channel.columns",
            [{titles[tx]: "tx", titles[rx]: "rx"} for tx, rx in ((first, second), (second, first))],
        )
    tx, rx = directions[0]
    assigned = settings.columns if isinstance(settings.columns, dict) else {}
    chose("channel.columns", {titles[tx]: "tx", titles[rx]: "rx"} | assigned)
    places = {role: place for role, place in columns.places.items() if role not in _CELLULAR_ROLES}
    return replace(columns, places=places | {"source": tx, "destination": rx})


def _cellular_columns(table: Table, settings: ChannelSettings) -> Columns | None:
    """Recognise a header such as `ap,ue,rssi` or `tx,ue,gain`, which names a kind of radio."""
    names = LINK_COLUMNS | _CELLULAR_ROLES
    for roles in _CELLULAR_ENDS:
        if columns := find_columns(table, names, roles, settings, _REPEATABLE_ROLES):
            return _with_direction(columns, roles, settings)
    return None


def _with_complex_parts(columns: Columns) -> Columns:
    """Give the parts of a coefficient their roles: "S21 (deg)", "|h|", or "I" beside "Q"."""
    has_i_and_q = {"i", "q"} <= {heading.name for heading in columns.headings}
    roles = list(columns.roles)
    for place, heading in enumerate(columns.headings):
        if roles[place] in VALUE_ROLES and heading.unit and heading.unit.base == "rad":
            roles[place] = "phase"
        elif roles[place] == "gain" and _MODULUS.fullmatch(columns.titles[place]):
            roles[place] = "amplitude"
        elif has_i_and_q and roles[place] is None:
            roles[place] = {"i": "real", "q": "imag"}.get(heading.name)
    return replace(columns, roles=roles)


def _refuse_unknown_titles(columns: Columns, assigned: dict[str, str]) -> None:
    """Raise if a title in `assigned`, the table of `channel.columns`, names no column."""
    for title in assigned:
        if place_of(title, columns.titles) is None:
            some = ", ".join(map(columns.name, range(min(len(columns.titles), 12))))
            raise InputError(
                f"channel.columns: {columns.table.path} has no column '{title}'. Its columns are "
                f"{some}."
            )


def link_columns(table: Table, settings: ChannelSettings) -> Columns | None:
    """Return the columns of a link table, or None if the table has no source and destination."""
    is_only_table = settings.positions is None  # Otherwise the keys may be meant for the positions.
    columns = find_columns(table, LINK_COLUMNS, ENDS, settings, _REPEATABLE_ROLES, is_only_table)
    if columns is None and not isinstance(settings.columns, tuple | list):
        columns = _cellular_columns(table, settings)
    if columns is None:
        return None
    if is_only_table and isinstance(settings.columns, dict):
        _refuse_unknown_titles(columns, settings.columns)
    return _with_complex_parts(columns)
