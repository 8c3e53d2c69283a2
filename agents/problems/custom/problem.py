"""A researcher's own problem, checked and laid out for the coordinator."""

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
    users, terms = range(len(definition.sets)), range(len(owners))
    named: dict[str, Sequence[Sequence[int]]] = {
        "own": [[j for j in terms if owners[j] == user] for user in users],
        "none": [[] for _ in users],
        "all": [terms for _ in users],
    }
    keep = named.get(definition.keep, []) if isinstance(definition.keep, str) else definition.keep
    if len(keep) != len(users) or not all(
        np.iterable(own) and set(own) <= set(terms) for own in keep
    ):
        raise InputError(
            "problem.code: keep must be 'own', 'none', 'all', or for each user a list of term "
            f"numbers from 0 to {len(terms) - 1}."
        )
    return tuple(tuple(sorted(set(own))) for own in keep)


class DefinedProblem(Problem):
    is_researchers_code = True
    scales = Scales(unit="")

    def __init__(self, definition: CustomProblem, streams: Streams) -> None:
        self.definition, self.streams = definition, streams
        self.layout = layout = Layout(definition.sets)
        self.users = self.nodes = users = len(layout.sets)
        terms = definition.terms
        if not len(terms) or not all(isinstance(term, Term) for term in terms):
            raise InputError("problem.code: terms must list at least one Term(value, gradient).")
        self.owners = tuple(j % users if t.owner is None else t.owner for j, t in enumerate(terms))
        involved = [user for one in definition.constraints for user in one.users or ()]
        if not {*self.owners, *involved} <= set(range(users)):
            raise InputError(f"problem.code: names a user that is not there. Use 0 to {users - 1}.")
        self.kept = _kept(definition, self.owners)
        self.first = layout.starting_rows(definition.start)
        self.needs = np.zeros((users, users), bool)  # [listener, sender]
        for j, owner in enumerate(self.owners):
            self.needs[:, owner] |= [j not in kept for kept in self.kept]
        np.fill_diagonal(self.needs, False)
        others_sizes = layout.total - layout.sizes  # A user measures the strategies of all others.
        price_sizes = others_sizes * self.needs.any(0)
        self.messages = MessageLayout(others_sizes, price_sizes, cost_size=layout.width)
        groups = [list(one.users or range(users)) for one in definition.constraints]
        self.involved = np.array([np.isin(np.arange(users), group) for group in groups])
        self.constraint_owners = np.array([g[c % len(g)] for c, g in enumerate(groups)], int)
        for owner, group in zip(self.constraint_owners, groups, strict=True):
            self.needs[[user for user in group if user != owner], owner] = True
        self.dynamics = Dynamics(varies=definition.sample is not None)
        self.can = Can.NONCONVEX_CONSTRAINTS if groups else Can.RESPOND | Can.CHARGE

    @property
    def description(self) -> str:
        return "custom with nonconvex constraints" if self.definition.constraints else "custom"

    @cached_property
    def curvatures(self) -> Array:
        """[users]: the default proximal weights. They are sampled once, before a run."""
        ones = np.ones(self.users)
        try:
            everyone = self._users(slice(None), ones).at(0)
            return scale.curvatures(self.layout, self.first, everyone.total_slope)
        except UserCodeError:  # the run names the round and the user, if it meets the failure
            return ones

    def start_from(self, x: Array) -> None:
        """It takes the place of the definition's own start, so the units are read there too."""
        self.first = x
        vars(self).pop("curvatures", None)
        super().start_from(x)

    def _known_to(self, rows: slice) -> AnyLocal:
        return cast(AnyLocal, self._users(rows, self.curvatures))

    def _users(self, rows: slice, curvatures: Array) -> CustomLocal:
        nodes = np.arange(self.users)[rows]
        known = {j for user in nodes for j in self.kept[user]}
        known |= {j for j, owner in enumerate(self.owners) if owner in nodes}
        return CustomLocal(
            nodes,
            self.first[rows],
            self.layout,
            replace(self.definition, terms=(), start=None),
            {j: self.definition.terms[j] for j in sorted(known)},
            self.owners,
            self.kept,
            self.streams,
            curvatures[rows],
        )

    def pairs(self) -> Pairs:
        return Pairs(*self.needs.nonzero())

    def measurements(self, air: Array) -> Array:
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
        diameters = np.array([one.diameter for one in self.layout.sets])
        return [self.first, diameters, self.needs * 1.0]


class CustomScoring(Scoring):
    """A nonconvex constraint above 0 is a violation."""

    problem: DefinedProblem

    def judge(self) -> Judge:
        return ConstraintJudge() if self.problem.definition.constraints else super().judge()

    def violation(self, local: AnyLocal, reading: Reading, alive: Array) -> Array:
        own = super().violation(local, reading, alive)
        assert isinstance(local, CustomLocal)
        assert isinstance(reading, CustomReading)
        x = self.problem.layout.strategies(reading.joint[0])
        values = [local.constraint(number, x) for number in range(len(self.problem.involved))]
        return np.array([max([own[0], *values])])
