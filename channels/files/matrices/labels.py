"""What a matrix's labels say: which side transmits, and which column goes with which row.

The questions about transmitting have three answers: True, False, and None if the text does not say.

`node_id` normalises a label, so that "07" is "7", and `in_order` sorts labels as people count, with
n2 before n10.
"""

import re
from collections.abc import Sequence

from ..tables.pairs import in_order
from ..tables.table import ENDS, node_id

_TX_WORDS = ENDS["source"] - {"u"} | {"origin", "transmitters", "sources", "senders", "txs"}
_RX_WORDS = ENDS["destination"] - {"v"} | {"receivers", "destinations", "targets", "sink", "rxs"}
# A sentence is reduced to the letters of these words, so "rows: tx, columns: rx" becomes "rTcR".
_LETTERS = (
    dict.fromkeys(("row", "rows"), "r")
    | dict.fromkeys(("col", "cols", "column", "columns"), "c")
    | dict.fromkeys(_TX_WORDS, "T")
    | dict.fromkeys(_RX_WORDS, "R")
)
_ROWS_TRANSMIT = dict.fromkeys(("rTcR", "cRrT", "TrRc", "RcTr"), True)
_ROWS_TRANSMIT |= dict.fromkeys(("rRcT", "cTrR", "RrTc", "TcRr"), False)
# An arrow to the right, or the word "columns", marks the end that the header lists.
_COLUMNS_NAMED_FIRST = re.compile(r"[a-z ]+\(?(→|->|col)[^↓]*(↓|row)")
_END_STEM = re.compile(
    r"[\W_]*(tx|rx|trans[a-z]*|rec[a-z]*|src|source|from|dst|dest[a-z]*|to\b)[\W_]*"
)
_TX_STEMS = ("tx", "trans", "src", "source", "from")


def rows_transmit_in_words(text: str) -> bool | None:
    """Tell whether the rows transmit, from a text that names both sides: "rows: tx, cols: rx"."""
    words = re.findall(r"[a-z]+", text[:200].lower())
    letters = "".join(_LETTERS.get(word, "") for word in words)
    letters = re.sub(r"([TR])\1+", r"\1", letters)  # "from tx" names one end.
    return _ROWS_TRANSMIT.get(letters)


def names_transmitter(text: str) -> bool | None:
    """Tell whether a text such as "Tx", "tx\\rx" or "From / To" names the transmitting end.

    A corner that names both ends is read for the rows, which come first unless it says otherwise.
    """
    in_words = rows_transmit_in_words(text)
    if in_words is not None:
        return in_words
    text = text[:200]
    camel_case_split = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    words = re.findall(r"[a-z]+", camel_case_split.lower())
    ends = [word for word in words if word in _TX_WORDS or word in _RX_WORDS]
    if not ends:
        return None
    first_transmits = ends[0] in _TX_WORDS
    return not first_transmits if _COLUMNS_NAMED_FIRST.match(text.lower()) else first_transmits


def labels_transmit(labels: Sequence[str]) -> bool | None:
    """Tell whether all labels are such as "tx1" (True), or all are such as "rx1" (False)."""
    answers = {
        stem[1].startswith(_TX_STEMS) if stem else None for stem in map(_END_STEM.match, labels)
    }
    return answers.pop() if len(answers) == 1 else None


def counts_up(labels: Sequence[str], *starts: int) -> bool:
    """Tell whether two or more labels count up by one from one of `starts`, by default 0 or 1."""
    counts = (list(map(str, range(start, start + len(labels)))) for start in starts or (0, 1))
    return len(labels) > 1 and list(labels) in counts


def _common_start(texts: Sequence[str]) -> int:
    """Count the letters that all texts begin with. Digits at their end belong to what follows."""
    first = min(texts)
    last = max(texts)
    same = next((i for i, letter in enumerate(first) if letter != last[i]), len(first))
    return len(first[:same].rstrip("0123456789"))


def _without_stem(labels: Sequence[str]) -> list[str]:
    """Drop the letters that all labels begin or end with, so "tx1" and "tx2" become "1" and "2"."""
    start = _common_start(labels)
    end = _common_start([label[::-1] for label in labels])
    return [node_id(label[start : len(label) - end]) for label in labels]


def matched(rows: Sequence[str], columns: Sequence[str]) -> tuple[list[int], list[int]] | None:
    """Return orders of the rows and of the columns that pair them by label, or None if none do.

    Labels pair if they are equal, or equal but for each side's stem, as "tx1" and "rx1" are.

    The orders are lists of indices, whose kth entries are a row and the column that goes with it.
    """
    if not len(set(rows)) == len(set(columns)) == len(rows) == len(columns) > 0:
        return None
    if set(rows) == set(columns):
        order = list(rows)
    else:
        rows = _without_stem(rows)
        columns = _without_stem(columns)
        if set(rows) != set(columns) or len(set(rows)) < len(rows):
            return None
        order = rows if rows == columns else in_order(set(rows))
    row_of = places_by_label(rows)
    column_of = places_by_label(columns)
    return [row_of[label] for label in order], [column_of[label] for label in order]


def places_by_label(labels: Sequence[str]) -> dict[str, int]:
    return {label: place for place, label in enumerate(labels)}


def _ranks(labels: Sequence[str]) -> list[int]:
    """Return the place that each label would have if they were sorted as people count."""
    rank = places_by_label(in_order(set(labels)))
    return [rank[label] for label in labels]


def out_of_order(labels: Sequence[str]) -> bool:
    """Tell whether labels such as tx1, tx10, tx2 are numbered, and do not stand in that order."""
    ranks = _ranks(labels)
    return ranks != sorted(ranks) and all(map(str.isdigit, _without_stem(labels)))


def paired_by_place(rows: Sequence[str], columns: Sequence[str]) -> bool:
    """Tell whether labels that do not match leave it safe to pair row k with column k."""
    if counts_up(rows) and counts_up(columns):
        return True
    if all(label.isdigit() for label in (*rows, *columns)):
        return False  # These are nodes, of which only `channel.pairs` makes users.
    column_of = places_by_label(columns)
    if any(column_of.get(label, place) != place for place, label in enumerate(rows)):
        return False
    # Numbered labels out of order were sorted as text or shuffled, unless both sides are alike.
    return _ranks(rows) == _ranks(columns) or not (out_of_order(rows) or out_of_order(columns))
