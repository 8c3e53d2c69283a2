"""What a researcher is told about a method: warnings and remedies. None of it changes a run.

A symptom is what the stop rule sees in a run that has not converged, such as "creeps" or "swings".
An empty result or None means that there is nothing to say.
"""

from collections.abc import Mapping

from ...core.arrays import Array
from ..problems.base import Problem
from .convergence import Symptom


class Advisor:
    """It has no advice. A method that has some returns a subclass from its `make_advisor`."""

    def __init__(self, method: object) -> None:
        self.method = method  # It has been fitted to the problem.

    def warnings(self) -> list[str]:
        """Warnings about the method's options, before the run."""
        return []

    def check_rounds(self, name: str, max_rounds: int) -> list[str]:
        """Warnings, if `max_rounds` cannot be enough for this method, which they call `name`."""
        return []

    def result_warnings(self, measures: Mapping[str, Array], converged: Array) -> dict[int, str]:
        """A warning for some trials, from the judge's final measures. Each array is [trial].

        The result is keyed by the trial's index. The measures have names such as "residual".
        """
        return {}

    def remedy(self, symptom: Symptom, rounds: int) -> str | None:
        """What helps a run that still shows this symptom after so many rounds."""
        return None

    # From these follow the warnings about keys and faults that can have no effect.

    @property
    def ignores_measurements(self) -> bool:
        """Whether a measurement only makes a price, so that the transmitter has no use for it."""
        return False

    @property
    def ignores_shared_values(self) -> bool:
        """Whether its users act on the arrival of the shared reports, but not on their values."""
        return False

    def last_change(self, problem: Problem) -> int | None:
        """The last of a user's updates that can move it, from the usual start, if that is known."""
        return None
