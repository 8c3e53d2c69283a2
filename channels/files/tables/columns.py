"""The header of a table, and what each of its columns means.

A column's *title* is its text in the header, its *place* is its number from 0, and its *role* is
what it holds, such as "source" or "carrier". The scenario can assign roles in `channel.columns`,
and can keep only some of the rows with `channel.select`. Both keys are applied here.

A column's *heading* is its title split into words and a unit. A row's *index* is its position in
`table.rows`, and its *line* is where it stands in the file. `names` has the titles that mean each
role, and `several` the roles that two columns may fit equally well.

`role_of` gives the role that a title fits, with a *looseness* that is 0 for an exact fit.
`place_of` finds the column that a scenario's key names, or gives None.
"""

import math
import re
from collections.abc import Collection, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

from ....core.errors import InputError, suggestion
from ...settings import ChannelSettings
from ..remarks import AmbiguityError, unused
from .delimited import HEADER_ROWS
from .pairs import in_order
from .quantities import Heading, Unit, heading, quantity, unit_of
from .roles import ID_ROLES, IGNORE, RoleFit, RoleSpellings, as_key, place_of, role_of
from .table import Table, canonical, node_id

MOST_COLUMNS = 20_000  # A wider row is not taken for a header.
_ASSIGNED = -1  # The looseness of a role from `channel.columns`, which beats any title's own fit.
_STARTS_WITH_LETTER = re.compile(r"\W*[^\W\d]")
_PLAIN_NUMBER = re.compile(r"[-+]?[\d.,]+")
_PANDAS_INDEX = re.compile(r"(unnamed\d+)?")  # The title of an index that was saved once or twice.
_NUMBER_OTHER_THAN_ONE = re.compile(r"\d\d|[02-9]")


@dataclass(frozen=True)
class Columns:
    """A table whose header has been found.

    Attributes:
        titles: Each column's title, as in the file.
        headings: Each column's words and unit, after `channel.columns` and any row of units.
        roles: Each column's role, or None. Several columns may fit one role.
        places: For each role, the column that fits it best.
        rows: The indices of the table's rows that hold data and that `channel.select` keeps.
        settled: The columns that are dealt with: they are ignored, selected on, or gave units.
        unselected: The keys of `channel.select` that name no column of this table.
        of_units: Those of `settled` that gave units.
    """

    table: Table
    titles: list[str]
    headings: list[Heading]
    roles: list[str | None]
    places: dict[str, int]
    rows: list[int]
    settled: set[int] = field(default_factory=set)
    unselected: tuple[str, ...] = ()
    of_units: set[int] = field(default_factory=set)

    def cells(self, place: int) -> list[str]:
        """Return the text of this column in each of `rows`."""
        rows = map(self.table.rows.__getitem__, self.rows)
        return [row[place] if place < len(row) else "" for row in rows]

    def ids(self, place: int) -> list[str]:
        """Return the cells of this column as ids, so that "07" and "7.0" are the same."""
        cells = self.cells(place)
        id_of = {cell: node_id(cell) for cell in set(cells)}
        return [id_of[cell] for cell in cells]

    def real(self, index: int, place: int, what: str) -> tuple[float, Unit | None]:
        """Return a cell's finite number, unconverted, and its own unit or else its column's.

        `index` is the table's row, and `what` tells an error message what the cell should be.
        """
        value, unit = quantity(self.table, self.table.cell(index, place))
        if not isinstance(value, float) or not math.isfinite(value):
            raise self.table.bad_cell(index, place, what)
        return value, unit or self.headings[place].unit

    def row_units(self, *bases: str) -> list[Unit | None]:
        """Return each row's unit from a column "unit", if that holds units of these `bases`.

        The column then counts as settled. Without such a column, every row's unit is None.
        """
        for place, column in enumerate(self.headings):
            if column.name not in ("unit", "units") or place in self.settled - self.of_units:
                continue
            cells = self.cells(place)
            units = [unit_of(cell[:40]) for cell in cells]
            if not any(unit and unit.base in bases for unit in units):
                continue
            for index, cell, unit in zip(self.rows, cells, units, strict=True):
                if cell and not unit:
                    raise self.table.bad_cell(index, place, "a known unit")
            self.settled.add(place)
            self.of_units.add(place)
            return units
        return [None] * len(self.rows)

    def spare(self, used: Collection[int] | None = None) -> list[int]:
        """Return the columns that are neither settled nor `used`, which defaults to `places`."""
        if used is None:
            used = self.places.values()
        taken = {*used, *self.settled}
        return [place for place in range(len(self.titles)) if place not in taken]

    def name(self, place: int) -> str:
        """Name a column for a message: by its title in quotes, or else by its number from 1."""
        return f"'{self.titles[place][:40]}'" if self.titles[place] else f"{place + 1}"

    def remark_unused(self, used: Collection[int] | None = None) -> None:
        """Report the spare columns as unused, except empty ones and pandas' index."""
        for place in self.spare(used):
            is_index = place == 0 and _PANDAS_INDEX.fullmatch(canonical(self.titles[place]))
            if not is_index and (self.titles[place] or any(self.cells(place))):
                unused(self.table.path, f"column {self.name(place)}")

    def telling_apart(self, keys: Sequence[Hashable], place: int) -> tuple[int, int] | None:
        """Return the lines of two rows that have the same key and differ in this column.

        `keys` has an entry for each of `rows`. A column that only numbers the rows does not count.

        The result is None if there are no such rows.
        """
        cells = self.ids(place)
        numbers_the_rows = len(set(cells)) == len(cells) and len(set(keys)) > 1
        if numbers_the_rows:
            return None
        first_with_key: dict[Hashable, int] = {}
        for row, (key, cell) in enumerate(zip(keys, cells, strict=True)):
            if not cell:
                continue
            first = first_with_key.setdefault(key, row)
            if cells[first] != cell:
                return self.table.lines[self.rows[first]], self.table.lines[self.rows[row]]
        return None

    def refuse_merging(
        self, keys: Sequence[Hashable], places: Collection[int], roles: Sequence[str] = ()
    ) -> None:
        """Raise if rows that are about to be merged differ in a column that is not understood.

        Args:
            keys: An entry for each of `rows`. Rows with equal keys are merged.
            places: The columns that are not understood.
            roles: What such a column might be. The message offers these.
        """
        if len(set(keys)) == len(keys):
            return
        for place in places:
            lines = self.telling_apart(keys, place)
            if lines is None:
                continue
            title = self.titles[place][:40] or str(place + 1)
            key = as_key(title)
            value = self.table.cell(self.table.lines.index(lines[0]), place)[:40]
            choices = [*roles, IGNORE]
            raise AmbiguityError(
                f"{self.table.path}: lines {lines[0]} and {lines[1]} differ in the column "
                f"{self.name(place)}, which is not understood, and would be merged. Set "
                f'channel.columns = {{{key} = "{choices[0]}"}}'
                + "".join(f' or "{choice}"' for choice in choices[1:])
                + f', or channel.select = {{{key} = "{value}"}}.',
                "channel.columns",
                [{title: choice} for choice in choices],
            )

    def refuse_unselected(self, allowed: Collection[str] = ()) -> None:
        """Raise if a key of `channel.select` names no column, unless that key is `allowed`."""
        for key in self.unselected:
            if key not in allowed:
                hint = suggestion(key, self.titles)
                raise InputError(f"channel.select: {self.table.path} has no column '{key}'. {hint}")

    def where(self, place: int, labels: Collection[str]) -> "Columns":
        """Keep the rows whose id in this column is among `labels`, and settle the column."""
        rows = [i for i, cell in zip(self.rows, self.ids(place), strict=True) if cell in labels]
        return replace(self, rows=rows, settled={*self.settled, place})


class _Header(NamedTuple):
    """A list of titles, read as if it were the header."""

    columns: Columns  # These have no rows yet.
    fault: str  # The error message if this is indeed the header; empty if nothing is wrong.

    def has_roles(self, needed: Collection[str]) -> bool:
        return set(needed) <= set(self.columns.places)


def _as_header(
    table: Table,
    titles: list[str],
    assigned: Mapping[int, str],
    names: RoleSpellings,
    several: Collection[str],
) -> _Header:
    """Give each title its role. `assigned` holds the roles from `channel.columns`, by place."""
    headings = [heading(title) for title in titles]
    fits = [role_of(title, names) for title in titles]
    ignored = {place for place, role in assigned.items() if canonical(role) in (IGNORE, "")}
    fault = ""
    for place, role in assigned.items():
        fit = None if place in ignored else role_of(role, names)
        if fit is None and place not in ignored and titles[place] != role:
            hint = suggestion(role, [*names, IGNORE])
            fault = f"channel.columns: '{role}' is no role of a column of {table.path}. {hint}"
        fits[place] = RoleFit(_ASSIGNED, fit.role) if fit else None
        headings[place] = heading(role)._replace(unit=heading(role).unit or headings[place].unit)

    places: dict[str, int] = {}
    for fit, place in sorted((fit, place) for place, fit in enumerate(fits) if fit):
        best = places.setdefault(fit.role, place)
        is_tie = best != place and fits[best] == fit
        if is_tie and fit.role not in several and not fault:
            fault = (
                f"{table.path}: '{titles[best]}' and '{titles[place]}' both name the {fit.role}. "
                f'Rename one, or set it to "{IGNORE}" in channel.columns.'
            )
    roles = [fit.role if fit else None for fit in fits]
    return _Header(Columns(table, titles, headings, roles, places, [], ignored), fault)


def _possible_titles(table: Table, index: int) -> Iterator[list[str]]:
    """Yield the row, and if it repeats a title, also the row joined with the one above it.

    That reads a header of two rows, in which "x" and "y" stand under "Tx" and again under "Rx".
    """
    row = table.rows[index]
    if table.sheet:  # In a sheet, notes may stand beside the table, under no title.
        row = row + [""] * (table.width - len(row))
    yield row
    filled = [title for title in row if title]
    if index > 0 and len(set(filled)) < len(filled):
        groups = [table.cell(index - 1, place) for place in range(len(row))]
        for place in range(1, len(row)):
            groups[place] = groups[place] or groups[place - 1]
        yield [
            title if group == title else f"{group} {title}".strip()
            for group, title in zip(groups, row, strict=True)
        ]


def _by_place(roles: Mapping[str, str], titles: list[str]) -> dict[int, str]:
    """Turn roles by title into roles by place, leaving out the titles that are absent."""
    by_place = {}
    for title, role in roles.items():
        place = place_of(title, titles)
        if place is not None:
            by_place[place] = role
    return by_place


def _best_header(
    table: Table,
    assigned: Mapping[str, str],
    names: RoleSpellings,
    needed: Collection[str],
    several: Collection[str],
) -> tuple[int, _Header | None]:
    """Return the index of the header row and its reading, which is None if no row will do.

    A title or a comment may hold the same words as the header, so the search goes on until the data
    begin. A row without a fault wins, then one that is no comment, then one with more roles.
    """
    best_index = 0
    best = None
    best_merit = (False, False, 0)
    for index, row in enumerate(table.rows[:HEADER_ROWS]):
        if best and any(map(_PLAIN_NUMBER.fullmatch, row[:200])):
            break
        if table.is_prose(index) or len(row) > MOST_COLUMNS:
            continue
        words = {cell for cell in row if _STARTS_WITH_LETTER.match(cell)}
        if not assigned and len(words) < min(len(needed), 2):
            continue
        for titles in _possible_titles(table, index):
            header = _as_header(table, titles, _by_place(assigned, titles), names, several)
            merit = (not header.fault, index not in table.comments, len(header.columns.places))
            if header.has_roles(needed) and merit > best_merit:
                best_index = index
                best = header
                best_merit = merit
    return best_index, best


def _is_row_of_units(columns: Columns, row: list[str]) -> bool:
    """Recognise a row such as `,,MHz,dBm` or `-,-,1`, where "-" and "1" stand for no unit."""
    has_unit = any(unit_of(cell[:40]) for cell in row)
    only_dashes = "-" in row and set(row) <= {"", "-"}
    if not (has_unit or only_dashes) or any(map(_NUMBER_OTHER_THAN_ONE.search, row)):
        return False
    if any(quantity(columns.table, cell)[0] is not None for cell in row if cell != "1"):
        return False
    id_places = [place for role, place in columns.places.items() if role in ID_ROLES]
    has_ids = any(place < len(row) and row[place] for place in id_places)
    return not ("1" in row and has_ids)


def _with_row_of_units(columns: Columns) -> Columns:
    """Take the units from the row under the header, where loggers and instruments write them."""
    row = columns.table.rows[columns.rows[0]] if columns.rows else []
    if not _is_row_of_units(columns, row):
        return columns
    headings = list(columns.headings)
    for place, cell in enumerate(row[: len(headings)]):
        headings[place] = headings[place]._replace(unit=headings[place].unit or unit_of(cell[:40]))
    return replace(columns, headings=headings, rows=columns.rows[1:])


def _selected(columns: Columns, key: str, value: object, names: RoleSpellings) -> Columns:
    """Keep the rows that one entry of `channel.select` asks for.

    A key that is a column's title selects by value. A key that is a role, such as `draw`, may
    instead count the column's values from 0.

    A key that names no column changes no rows, and is added to `unselected`.
    """
    place = place_of(key, columns.titles)
    by_role = place is None
    if by_role and (fit := role_of(key, names)):
        place = columns.places.get(fit.role)
    if place is None:
        return replace(columns, unselected=(*columns.unselected, key))

    table = columns.table
    labels = in_order(set(columns.ids(place)))
    found = {label for label in labels if label == node_id(value)}
    if not found:
        found = {label for label in labels if quantity(table, label)[0] == value}
    if by_role and isinstance(value, int) and 0 <= value < len(labels):
        if found - {labels[value]} and key != "draw":
            raise InputError(
                f"channel.select: {key} = {value} could be a value or an index of the column "
                f"{columns.name(place)}. Select by the column's own name."
            )
        found = {labels[value]}
    elif by_role and key == "draw":
        raise InputError(f"channel.select: draw runs from 0 to {len(labels) - 1}.")
    if not found:
        some = ", ".join(label[:20] for label in labels[:8])
        if len(labels) > 8:
            some += ", ..."
        raise InputError(
            f"channel.select: no row of {table.path} has {key} = {value}. Choose among {some}."
        )
    return columns.where(place, found)


def find_columns(
    table: Table,
    names: RoleSpellings,
    needed: Collection[str],
    settings: ChannelSettings,
    several: Collection[str] = (),
    sole: bool = False,
) -> Columns | None:
    """Find the header that has the `needed` roles, and return None if the table has none.

    A scenario may have two tables, so a title in `channel.columns` that this one lacks is no error.

    Args:
        names: The spellings of each role that a column may have.
        needed: The roles without which a row is not the header.
        several: The roles that two columns may fit equally well. For others that is an error.
        sole: Whether this is the scenario's only table. Only then does a list in `channel.columns`
            override a header.
    """
    given = settings.columns or {}
    assigned = given if isinstance(given, dict) else {}
    top, header = _best_header(table, assigned, names, needed, several)
    if not isinstance(given, dict) and (sole or header is None):
        listed = _as_header(table, list(given), dict(enumerate(given)), names, several)
        if listed.has_roles(needed):
            if header is None:
                top = table.first_of_data(len(given)) - 1
            header = listed
    if header is None:
        return None
    if header.fault:
        raise InputError(header.fault)

    columns = header.columns
    # This reports a workbook's other sheets and hidden rows.
    table.remark()
    table.refuse_uncomputed([top])
    needed_places = [columns.places[role] for role in needed]
    table.refuse_uncomputed(range(top + 1, len(table.rows)), needed_places)
    columns = replace(columns, rows=table.body(top, len(columns.titles)))
    columns = _with_row_of_units(columns)
    for key, value in (settings.select or {}).items():
        columns = _selected(columns, key, value, names)
    return columns
