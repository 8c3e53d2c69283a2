"""The typed scenario."""

from dataclasses import dataclass, field
from typing import TypeAlias

from ...agents.methods.settings import MethodSettings
from ...agents.problems.settings import ProblemSettings
from ...channels.settings import ChannelSettings
from ...channels.signaling.settings import FrameSettings, LinkSettings
from ...coordinator.settings import (
    EngineSettings,
    Fault,
    RecordSettings,
    ScheduleSettings,
    StopSettings,
)
from ...core.keys import Section, Value, key
from ...core.state import FORMAT

Raw: TypeAlias = dict[str, Value]  # A scenario as it is written, and not yet checked.


@dataclass(frozen=True)
class Scenario(Section):
    """Keys at the top of the file."""

    format: int = key(FORMAT, "The version of this file's layout.", ge=1)
    seed: int = key(0, "With `trial`, it fixes every random draw.", ge=0)
    trial: int = key(0, "Which trial of a sweep this is, and which draw of a file it takes.", ge=0)
    problem: ProblemSettings = field(default_factory=ProblemSettings)
    channel: ChannelSettings = field(default_factory=ChannelSettings)
    method: MethodSettings = field(default_factory=MethodSettings)
    schedule: ScheduleSettings = field(default_factory=ScheduleSettings)
    stop: StopSettings = field(default_factory=StopSettings)
    link: LinkSettings = field(default_factory=LinkSettings)
    fault: tuple[Fault, ...] = ()
    engine: EngineSettings = field(default_factory=EngineSettings)
    record: RecordSettings = field(default_factory=RecordSettings)
    frame: FrameSettings = field(default_factory=FrameSettings)
