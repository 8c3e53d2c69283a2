"""A researcher's `CustomProblem`, checked and laid out for the coordinator.

Each term of the cost has one owner. A user keeps some terms as they are in its subproblem, and for
each other term pays a price, which is a gradient that the term's owner sends.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from ....channels.signaling.routes import Pairs
from ....core.arrays import Array
from ....core.errors import InputError
from ....core.streams import Streams
from ....core.user_code import UserCodeError
from ...judges import Judge
from ...protocol import AnyLocal, Can, Reading
from ..base import Dynamics, MessageLayout, Problem, Scales, Scoring
from . import scale
from .definition import CustomProblem, Term
from .judge import ConstraintJudge
from .layout import Layout
from .local import CustomLocal, CustomReading


def _kept(definition: CustomProblem, owners: tuple[int, ...]) -> tuple[tuple[int, ...], ...]:
    """For each user, the sorted numbers of the terms that it keeps."""
    users = range(len(definition.sets))
    terms = range(len(owners))
    named: dict[str, Sequence[Sequence[int]]] = {
        "own": [[j for j in terms if owners[j] == user] for user in users],
        "none": [[] for _ in users],
        "all": [terms for _ in users],
    }
    keep = named.get(definition.keep, []) if isinstance(definition.keep, str) else definition.keep

    def lists_terms(kept: Sequence[int]) -> bool:
        return np.iterable(kept) and set(kept) <= set(terms)

    if len(keep) != len(users) or not all(map(lists_terms, keep)):
        raise InputError(
            "problem.code: keep must be 'own', 'none', 'all', or for each user a list of term "
            f"numbers from 0 to {len(terms) - 1}."
        )
    return tuple(tuple(sorted(set(kept))) for kept in keep)


def _checked_owners(definition: CustomProblem, users: int) -> tuple[int, ...]:
    """The owner of each term. All users that terms and constraints name must exist."""
    terms = definition.terms
    if not len(terms) or not all(isinstance(term, Term) for term in terms):
        raise InputError("problem.code: terms must list at least one Term(value, gradient).")
    owners = tuple(j % users if term.owner is None else term.owner for j, term in enumerate(terms))
    involved = [user for constraint in definition.constraints for user in constraint.users or ()]
    if not {*owners, *involved} <= set(range(users)):
        raise InputError(f"problem.code: names a user that is not there. Use 0 to {users - 1}.")
    return owners


class DefinedProblem(Problem):
    """The `Problem` that a `CustomProblem` defines.

    Attributes:
        layout: Where each user's real coordinates lie.
        owners: The user that owns each term.
        kept: For each user, the terms that it keeps.
        first: [user, width]. The start, which also sets the unit of length.
        needs: [listener, sender]. Whether the one needs the other's messages.
        involved: [constraint, user]. Whether the constraint involves the user's variables.
        constraint_owners: [constraint]. The user that answers for each.
    """

    is_researchers_code = True
    scales = Scales(unit="")

    def __init__(self, definition: CustomProblem, streams: Streams) -> None:
        """Check the definition, and work out who must hear from whom.

        `definition` is the researcher's problem, and `streams` gives seeded random generators.
        `needs` [listener, sender] marks who hears whom, `messages` has the sizes of measurements
        and prices in scalars, and `can` tells which methods apply.
        """
        self.definition = definition
        self.streams = streams
        self.layout = layout = Layout(definition.sets)
        self.users = self.nodes = users = len(layout.sets)
        self.owners = _checked_owners(definition, users)
        self.kept = _kept(definition, self.owners)
        self.first = layout.starting_rows(definition.start)
        self.dynamics = Dynamics(varies=definition.sample is not None)

        # A user needs a price from the owner of each term that it does not keep.
        self.needs = np.zeros((users, users), bool)
        for j, owner in enumerate(self.owners):
            self.needs[:, owner] |= [j not in kept for kept in self.kept]
        np.fill_diagonal(self.needs, False)
        others_sizes = layout.total - layout.sizes  # A user measures the strategies of all others.
        price_sizes = others_sizes * self.needs.any(0)
        self.messages = MessageLayout(others_sizes, price_sizes, cost_size=layout.width)

        # One of the users of a constraint owns it, and the others listen to that one.
        groups = [list(constraint.users or range(users)) for constraint in definition.constraints]
        self.involved = np.array([np.isin(np.arange(users), group) for group in groups])
        owners = [group[number % len(group)] for number, group in enumerate(groups)]
        self.constraint_owners = np.array(owners, int)
        for owner, group in zip(self.constraint_owners, groups, strict=True):
            self.needs[[user for user in group if user != owner], owner] = True
        self.can = Can.NONCONVEX_CONSTRAINTS if groups else Can.RESPOND | Can.CHARGE

    @property
    def description(self) -> str:
        return "custom with nonconvex constraints" if self.definition.constraints else "custom"

    @cached_property
    def curvatures(self) -> Array:
        """[users]: the default proximal weights. They are sampled once, before a run.

        Each is how fast the user's gradient changes near the start, or 1 if the researcher's code
        fails.
        """
        ones = np.ones(self.users)
        try:
            everyone = self._users(slice(None), ones).at(0)
            return scale.curvatures(self.layout, self.first, everyone.total_slope)
        except UserCodeError:  # The run names the round and the user, if it meets the failure.
            return ones

    def start_from(self, x: Array) -> None:
        """Let x take the place of the definition's own start, so that units are read there too.

        `x` is [user, width]. The cached `curvatures` of the old start are dropped.
        """
        self.first = x
        vars(self).pop("curvatures", None)
        super().start_from(x)

    def _known_to(self, rows: slice) -> AnyLocal:
        return cast(AnyLocal, self._users(rows, self.curvatures))

    def _users(self, rows: slice, curvatures: Array) -> CustomLocal:
        """The users in `rows`, who know only the terms that they keep or own."""
        nodes = np.arange(self.users)[rows]
        known = {j for user in nodes for j in self.kept[user]}
        known |= {j for j, owner in enumerate(self.owners) if owner in nodes}
        return CustomLocal(
            nodes=nodes,
            first=self.first[rows],
            layout=self.layout,
            definition=replace(self.definition, terms=(), start=None),
            terms={j: self.definition.terms[j] for j in sorted(known)},
            owners=self.owners,
            kept=self.kept,
            streams=self.streams,
            curvatures=curvatures[rows],
        )

    def pairs(self) -> Pairs:
        """The listeners and the senders of the pairs that `needs` marks."""
        return Pairs(*self.needs.nonzero())

    def measurements(self, air: Array) -> Array:
        """[user, scalars]: the coordinates of all other users, padded with zeros.

        `air` is [1, all coordinates], and holds those of one user after another.
        """
        others = [self.layout.without(user, air[0]) for user in range(self.users)]
        return self.layout.rows(others, int(self.messages.measurement_sizes.max()))

    @property
    def scoring(self) -> "CustomScoring":
        return CustomScoring(self)

    def solution(self, x: Array) -> dict[str, Array]:
        return self.layout.solution(x)

    def strategies(self, x: Array) -> Array:
        return self.layout.from_solution(x)

    def fingerprint(self) -> list[Array]:
        """The start, the sets' diameters and who hears whom. A resumed run must have the same."""
        diameters = np.array([user_set.diameter for user_set in self.layout.sets])
        return [self.first, diameters, self.needs * 1.0]


class CustomScoring(Scoring):
    """A nonconvex constraint above 0 is a violation."""

    problem: DefinedProblem

    def judge(self) -> Judge:
        return ConstraintJudge() if self.problem.definition.constraints else super().judge()

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        """[1]: the largest of the nonconvex constraints' values and the own sets' violations.

        `reading.joint[0]` is everyone's coordinates in one vector, as user 0 sees them.
        """
        own = super().violation(local, reading, alive)
        assert isinstance(local, CustomLocal)
        assert isinstance(reading, CustomReading)
        x = self.problem.layout.strategies(reading.joint[0])
        values = [local.constraint(number, x) for number in range(len(self.problem.involved))]
        return np.array([max([own[0], *values])])
