"""What the readers of a wired scenario's two files, the topology and the flows, have in common.

The same keys of [channel] serve both files. Each key must find its use in one of them, and whether
it has is known only after both are read.

A column's *title* is its text in the header, and its *role* is what it holds, such as "capacity".
`RoleSpellings` has the titles that mean each role. A *draw* is one of several networks or demand
matrices in a file.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from ....core.errors import InputError, suggestion
from ...settings import ChannelSettings
from ..remarks import too_few
from ..tables.roles import IGNORE, RoleSpellings, place_of, role_of
from ..tables.table import canonical

_INDEX = re.compile(r"\d{1,9}(\.0)?")


@dataclass
class ReadContext:
    """The scenario's keys, and a record of what the readers have done with them.

    Attributes:
        trial: Which draw to take from a file that holds several.
        notes: How the files were read, for the run's account of them.
        seen_titles: The titles of all the columns and attributes that the readers have met.
        used_keys: The keys that have found a use, as in "columns.rate" and "select.draw".
    """

    settings: ChannelSettings
    trial: int = 0
    notes: list[str] = field(default_factory=list)
    seen_titles: list[str] = field(default_factory=list)
    used_keys: set[str] = field(default_factory=set)

    @property
    def assigned_roles(self) -> dict[str, str]:
        """The roles by title, if `channel.columns` is a table."""
        return self.settings.columns if isinstance(self.settings.columns, dict) else {}

    @property
    def listed_names(self) -> tuple[str, ...]:
        """The names of columns or of nodes, if `channel.columns` is a list."""
        return () if isinstance(self.settings.columns, dict) else tuple(self.settings.columns or ())

    def claim_roles(self, titles: Sequence[str], names: RoleSpellings) -> dict[str, str]:
        """Return the roles that `channel.columns` gives these titles, and count them as used.

        Only the roles among `names`, and "ignore", are taken.
        """
        self.seen_titles += titles
        roles = {}
        for key, role in self.assigned_roles.items():
            place = place_of(key, titles)
            if place is not None and _is_among(role, names):
                self.used_keys.add(f"columns.{key}")
                roles[titles[place]] = role
        return roles

    def settings_for_table(self, names: RoleSpellings) -> ChannelSettings:
        """Return the settings without roles outside `names`, and without the choice of a draw.

        They are for the search of one table's header, which would refuse a role that is meant for
        the other table. The draw is chosen later, by `choose_draw`.
        """
        roles = {key: role for key, role in self.assigned_roles.items() if _is_among(role, names)}
        select = dict(self.settings.select or {})
        select.pop("draw", None)
        return replace(self.settings, columns=self.listed_names or roles, select=select)

    def choose_draw(self, source: object, count: int, labels: Sequence[str] = ()) -> int:
        """Return which of a file's `count` draws to take: that of `channel.select`, or the trial's.

        If the draws have `labels`, `channel.select` gives one of those, and not an index.

        The result is an index from 0. The key is marked as used, and a choice among several is
        added to `notes`.
        """
        chosen = (self.settings.select or {}).get("draw")
        if chosen is None:
            index = self.trial if count > 1 else 0
            if index >= count:
                raise too_few(source, count)
        elif labels and str(chosen).lower() in labels:
            index = labels.index(str(chosen).lower())
        elif not labels and _INDEX.fullmatch(str(chosen)) and float(chosen) < count:
            index = int(float(chosen))
        elif count == 1:  # The key may be meant for the other file.
            return 0
        else:
            span = f"{labels[0][:20]} to {labels[-1][:20]}" if labels else f"0 to {count - 1}"
            raise InputError(f"channel.select: draw runs from {span} in {source}.")
        self.used_keys.add("select.draw")
        if count > 1:
            self.notes.append(f"draw {index} of {count} in {Path(str(source)).name}")
        return index

    def refuse_unused_keys(self, roles: Collection[str]) -> None:
        """Raise for a key that neither file had a use for. `roles` are all that a column can be."""
        for key, role in self.assigned_roles.items():
            if f"columns.{key}" in self.used_keys:
                continue
            if place_of(key, self.seen_titles) is not None:
                hint = suggestion(role, [*roles, IGNORE])
                raise InputError(f"channel.columns: '{key}' cannot be a '{role}' here. {hint}")
            known = [title[:30] for title in dict.fromkeys(self.seen_titles) if title][:20]
            hint = suggestion(key, known) if known else "Remove it."
            raise InputError(f"channel.columns: no file has a column '{key}'. {hint}")
        for key, value in (self.settings.select or {}).items():
            if f"select.{key}" not in self.used_keys and (key, value) != ("draw", 0):
                raise InputError(f"channel.select: no file has several of '{key}'. Remove it.")
        if self.listed_names and "columns" not in self.used_keys:
            raise InputError(
                "channel.columns: the list names neither the columns of a table without a header "
                "nor all the nodes of a matrix without labels. Correct it, or remove it."
            )
        if self.settings.axes is not None and "axes" not in self.used_keys:
            raise InputError("channel.axes: applies to a matrix of demands. Remove the key.")


def _is_among(role: str, names: RoleSpellings) -> bool:
    """Tell whether a role from `channel.columns` is "ignore", or spells one of `names`."""
    return canonical(role) == IGNORE or role_of(role, names) is not None
