"""Finding the nodes that flows name, by their ids or by their labels.

A `Topology` is the parsed file, and its `naming` has the file's two words for an id and a label.
`context.claim_roles` returns those of the words that `channel.columns` calls "node".
"""

from collections import defaultdict
from collections.abc import Collection, Iterable

from ....core.errors import InputError
from ..remarks import doubt
from .context import ReadContext
from .topology import Topology


class NodeNames:
    """The names of a topology's nodes. `name in nodes` holds for ids and for labels.

    Attributes:
        ids: The ids as keys, in the file's order.
        by_label: The ids of the nodes that have each label.
        chosen_naming: Which of `topology.naming` the flows use, if the scenario says so with
            `channel.columns = {label = "node"}`.
        only_ids: Set by a reader whose flows can only hold ids.
    """

    def __init__(self, topology: Topology, ids: Iterable[str], context: ReadContext) -> None:
        """Index the nodes, and mark as used any `channel.columns` entry that chooses a naming."""
        self.topology = topology
        self.ids = dict.fromkeys(ids)
        self.by_label: dict[str, list[str]] = defaultdict(list)
        for node, label in topology.labels.items():
            self.by_label[label].append(node)
        self.chosen_naming = next(iter(context.claim_roles(topology.naming, {"node": ()})), None)
        self.only_ids = False

    def __contains__(self, name: object) -> bool:
        return name in self.ids or name in self.by_label

    def _id_of_label(self, label: str) -> str:
        """Return the id of the node with this known label, and refuse a label that two share."""
        first, *others = self.by_label[label]
        if others:
            raise InputError(
                f"{self.topology.path}: the nodes {first[:40]} and {others[0][:40]} are both "
                f"called '{label[:40]}'. Name the one that you mean by its id."
            )
        return first

    def _doubt_ambiguous(self, names: Collection[str]) -> None:
        """Warn of a name that is one node's id and another's label."""
        id_word, label_word = self.topology.naming
        ambiguous = [
            name for name in names if name in self.ids and self.by_label.get(name, [name]) != [name]
        ]
        if ambiguous:
            doubt(
                f"In {self.topology.path.name}, '{min(ambiguous)[:40]}' is one node's {id_word} "
                f"and another's {label_word}, and the {id_word} is taken. Set channel.columns = "
                f'{{{id_word} = "node"}}, or {{{label_word} = "node"}}.'
            )

    def resolve(self, names: Collection[str]) -> dict[str, str]:
        """Return the id of each name that has one. If it can, it reads all names in one way."""
        id_word, label_word = self.topology.naming
        if self.only_ids or self.chosen_naming == id_word:
            return {name: name for name in names if name in self.ids}
        all_are_ids = all(name in self.ids for name in names)
        all_are_labels = all(name in self.by_label for name in names)
        if self.chosen_naming == label_word or (all_are_labels and not all_are_ids):
            return {name: self._id_of_label(name) for name in names if name in self.by_label}
        if all_are_labels or not all_are_ids:
            self._doubt_ambiguous(names)
        return {
            name: name if name in self.ids else self._id_of_label(name)
            for name in names
            if name in self
        }
