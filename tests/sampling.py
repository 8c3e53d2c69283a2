"""Choosing the cases of a test that is marked `sampled`, when `--all` is not given."""

import math
from collections import Counter


def _identity(value):
    """Names and numbers are told apart by value. Cases share any other value as one object."""
    if isinstance(value, str | int | float | None):
        return repr(value)
    return id(value)


def covering_sample(cases, one_in, uncovered=()):
    """The indices of about one in so many cases, among which each parameter takes all its values.

    Each case is a dict of parameters. The sample grows beyond its share if the values need that.
    The values of `seed`, and of the parameters in `uncovered`, need not all appear.
    """
    values = [{(name, _identity(value)) for name, value in case.items()} for case in cases]
    exempt = {"seed", *uncovered}
    missing = {(name, value) for own in values for name, value in own if name not in exempt}
    share = math.ceil(len(cases) / one_in)
    uses = Counter()

    def merit(index):
        """The best case adds the most missing values, and then repeats the others least."""
        return len(values[index] & missing), -sum(uses[value] for value in values[index])

    chosen = []
    others = list(range(len(cases)))
    while missing or len(chosen) < share:
        best = max(others, key=merit)
        others.remove(best)
        chosen.append(best)
        missing -= values[best]
        uses.update(values[best])
    return sorted(chosen)
