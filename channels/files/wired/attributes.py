"""Telling which attributes of the links are their capacities and lengths, and in what unit.

An attribute's *title* is its name in the file. In an edge list the attributes are the columns.

A `Topology` is the parsed file, whose links hold their attributes by title. An attribute's *role*
is what `channel.columns` says that it is: "capacity", "length" or "ignore". The `ReadContext` holds
the scenario's keys, and records which of them have found a use.

`canonical` keeps a title's letters and digits in lower case, and `heading` splits it into a `name`
and a `unit`. An `Amount` is a number with its unit and its place in the file. The *Zoo* is the
Internet Topology Zoo.
"""

import re
from typing import NamedTuple

from ....core.errors import InputError, suggestion
from ..remarks import AmbiguityError, doubt, unused
from ..tables.quantities import Unit, heading, unit_of
from ..tables.roles import IGNORE, as_key, place_of
from ..tables.table import canonical
from .amounts import Amount, amount, in_common_unit, is_blank, rate_unit
from .context import ReadContext
from .edge_list import LINK_ROLES
from .topology import Link, Topology

# The Topology Zoo states a speed twice: in bit/s, and as a number with a unit beside it.
_ZOO_RAW_SPEED = "linkspeedraw"
_ZOO_SPEED = "linkspeed"
_ZOO_UNIT = "linkspeedunits"

# These are a capacity's titles, the surest first. The place of a title here is its rank.
_CAPACITY_TITLES = [
    re.compile(r"(link|edge|max|maximum|total|installed)?(capacity|capacities|cap|capa)"),
    re.compile(_ZOO_RAW_SPEED),
    re.compile(r"(link|edge|max|maximum|total)?(bandwidth|bw)"),
    re.compile(r"(link|line|port|data|bit|max)?(speed|rate)|[kmgt]?bps"),
]
_DECLARED_RANK = -1  # The rank of an attribute that `channel.columns` calls the capacity.
_WEAKEST_RANK = len(_CAPACITY_TITLES) - 1
_UNIT_TITLE = re.compile(r"(capacity|bandwidth|bw|linkspeed|speed|rate)?units?")
_REVERSE_CAPACITY = re.compile(r"(?=.*(cap|bw|bandwidth)).*(rev|back|bwd|return).*")
_IDENTIFIERS = {"id", "key"}
_REDUNDANT = {*_IDENTIFIERS, _ZOO_SPEED, _ZOO_UNIT}  # These repeat what is read anyway.


class Capacities(NamedTuple):
    """The capacities that a file states, in one unit."""

    values: list[float | None]  # One for each link, which is None where the file has none.
    unit: str


def capacity_rank(title: str) -> int | None:
    """Tell how surely a title names a capacity: 0 is the surest, and None is not at all."""
    spellings = (heading(title).name, canonical(title))
    for rank, pattern in enumerate(_CAPACITY_TITLES):
        if any(map(pattern.fullmatch, spellings)):
            return rank
    return None


def link_name(topology: Topology, link: Link) -> str:
    """Name a link, with its file, for a message."""
    return f"{topology.path}, link {link.source[:40]}-{link.target[:40]}"


class LinkAttributes:
    """Reads capacities and lengths from a topology's links, and notes which attributes it used.

    Attributes:
        titles: The titles of the attributes that any link has.
        roles: What `channel.columns` says of them, by title.
        used: The titles that have been read, or are to be ignored.
    """

    def __init__(self, topology: Topology, context: ReadContext) -> None:
        """Collect the links' titles and the roles that the scenario gives them.

        This also records in `context` that these titles exist and that their entries of
        `channel.columns` have found a use. An entry that finds none is refused later.
        """
        self.topology = topology
        self.settings = context.settings
        titles = (title for link in topology.links for title in link.attributes)
        self.titles = list(dict.fromkeys(titles))
        self.roles = context.claim_roles(self.titles, LINK_ROLES)
        self.used = {title for title, role in self.roles.items() if canonical(role) == IGNORE}

    def _with_role(self, role: str) -> list[str]:
        """Return the titles to which `channel.columns` gives this role, with or without a unit."""
        return [title for title, given in self.roles.items() if heading(given).name == role]

    def _stated_unit(self, title: str) -> Unit | None:
        """Return the unit that the file gives for a whole attribute, beside its title or in it."""
        return self.topology.units.get(title) or heading(title).unit

    def _capacity_ranks(self) -> dict[str, int]:
        """Return the rank of each attribute that may hold a capacity."""
        if declared := self._with_role("capacity"):
            return dict.fromkeys(declared, _DECLARED_RANK)
        ranks = {}
        for title in self.titles:
            rank = capacity_rank(title)
            if rank is None or title in self.roles:
                continue
            # A mere "rate" yields to `channel.capacity`, if that would else have no link to serve.
            may_yield = rank == _WEAKEST_RANK and self.settings.capacity is not None
            if not (may_yield and all(title in link.attributes for link in self.topology.links)):
                ranks[title] = rank
        return ranks

    def _capacity(self, link: Link, title: str, unit_titles: list[str]) -> Amount:
        """Read one link's capacity. `unit_titles` are the attributes that may hold its unit."""
        where = link_name(self.topology, link)
        unit = heading(self.roles.get(title, "")).unit or self._stated_unit(title) or unit_of(title)
        is_raw_speed = canonical(title) == _ZOO_RAW_SPEED
        for unit_title in unit_titles:
            text = link.attributes.get(unit_title)
            if is_raw_speed or is_blank(text):
                continue
            unit = rate_unit(str(text)[:40])
            if unit is None:
                raise InputError(f"{where}: {str(text)[:20]!r} is not a unit. Give one like Mbps.")
            self.used.add(unit_title)
        found = amount(where, "capacity", link.attributes[title], self.topology.number, unit)
        if is_raw_speed or (found.unit and _ZOO_UNIT in map(canonical, unit_titles)):
            scale = found.unit.scale if found.unit else 1  # All the Zoo's speeds become bit/s.
            return Amount(where, found.value * scale, unit_of("bps"))
        return found

    def capacities(self, links: list[Link]) -> Capacities:
        """Take each link's capacity from the surest attribute that it has.

        The attributes that are read are added to `used`.
        """
        ranks = self._capacity_ranks()
        unit_titles = [
            title
            for title in self.titles
            if _UNIT_TITLE.fullmatch(canonical(title)) and title not in self.roles
        ]
        found: dict[int, Amount] = {}
        taken: set[str] = set()
        for index, link in enumerate(links):
            attributes = link.attributes.items()
            held = [title for title, value in attributes if title in ranks and not is_blank(value)]
            if not held:
                continue
            best, *rivals = sorted(held, key=ranks.__getitem__)
            taken.add(best)
            found[index] = self._capacity(link, best, unit_titles)
            for rival in rivals:
                if ranks[rival] < _WEAKEST_RANK or ranks[rival] == ranks[best]:
                    self._doubt_rival(link, best, rival)
        self.used |= taken
        stated_units = set(map(self._stated_unit, taken))
        preferred = stated_units.pop() if len(stated_units) == 1 else None
        values, unit = in_common_unit(list(found.values()), preferred)
        by_link = dict(zip(found, values, strict=True))
        return Capacities([by_link.get(index) for index in range(len(links))], unit)

    def _doubt_rival(self, link: Link, taken: str, rival: str) -> None:
        """Warn if the attribute `rival` gives this link another capacity than the one `taken`."""
        if link.attributes[taken] != link.attributes[rival]:
            doubt(
                f"{self.topology.path.name} has '{taken[:40]}' and '{rival[:40]}', and the first "
                f'is taken for the capacity. Set channel.columns = {{{as_key(taken)} = "capacity"}}'
                ", or name the other."
            )

    def no_capacity(self, link: Link, unit: str, others_have: bool) -> InputError:
        """Make the error for a link without a capacity. It offers attributes that could be one.

        `unit` is that of the other links' capacities, or "", and `others_have` says that some link
        has one.
        """
        message = f"{link_name(self.topology, link)}: has no capacity. Set channel.capacity"
        candidates = [
            title
            for title, value in link.attributes.items()
            if title not in self.used
            and canonical(title) not in _REDUNDANT
            and self._is_positive_number(value)
        ]
        if self.topology.why_no_capacity or others_have or not candidates:
            if unit:
                message += f", in {unit.partition(' ')[0]}"
            return InputError(f"{message}. {self.topology.why_no_capacity}".strip())
        return AmbiguityError(
            f'{message}, or channel.columns = {{{as_key(candidates[0])} = "capacity"}}.',
            "channel.columns",
            [{title: "capacity"} for title in candidates[:4]],
        )

    def _is_positive_number(self, value: object) -> bool:
        """Tell whether a value reads as a finite number above 0, with or without a unit."""
        try:
            # The two empty texts would only go into the error's message, which is dropped.
            return amount("", "", value, self.topology.number).value > 0
        except InputError:
            return False

    def lengths(self, links: list[Link]) -> list[float]:
        """Return what shortest paths add up: 1 for each link, unless an attribute is named.

        A named attribute is converted to one unit, and is added to `used`.
        """
        topology = self.topology
        declared = self._with_role("length")
        name = declared[0] if declared else self.settings.length
        if name is None:
            return [1.0] * len(links)
        place = place_of(name, self.titles)
        if place is None:
            hint = suggestion(name, self.titles[:20]) if self.titles else "Remove the key."
            raise InputError(f"channel.length: no link in {topology.path} has '{name}'. {hint}")
        chosen = self.titles[place]
        spellings = {title for title in self.titles if canonical(title) == canonical(chosen)}
        self.used |= spellings
        unit = self._stated_unit(chosen)
        found = []
        for link in links:
            given = next((v for title, v in link.attributes.items() if title in spellings), None)
            where = link_name(topology, link)
            found.append(amount(where, name, given, topology.number, unit, unit_of))
        return in_common_unit(found, unit)[0]

    def remark_unused(self) -> None:
        """Report the attributes that were not read, and warn of a capacity for the way back."""
        if self.topology.format == "edge list":
            kind = "column"
            not_worth_reporting = set()
        else:
            kind = "attribute"
            read_raw_speed = _ZOO_RAW_SPEED in map(canonical, self.used)
            not_worth_reporting = _REDUNDANT if read_raw_speed else _IDENTIFIERS
        for title in self.titles:
            if title in self.used or canonical(title) in not_worth_reporting:
                continue
            unused(self.topology.path, f"{kind} '{title[:40]}'")
            if _REVERSE_CAPACITY.fullmatch(canonical(title[:40])):
                doubt(
                    f"{self.topology.path.name}: '{title[:40]}' is not read, as a link has one "
                    "capacity. List each direction apart, or set channel.columns = "
                    f'{{{as_key(title)} = "{IGNORE}"}}.'
                )
