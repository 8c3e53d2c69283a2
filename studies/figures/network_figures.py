"""Figures of one run's users: their rates, powers, places and events."""

import math
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ...agents.problems.kind import kind_named
from ...coordinator.record.history import Event
from ...core.arrays import Array
from ..results import RunData
from .canvas import Canvas
from .style import COLOURS, HALO, whole_ticks

RunDrawing: TypeAlias = Callable[[RunData, Canvas], None]

MOST_BARS = 150  # More rates are drawn as one filled outline.
FEW_USERS = 30  # Up to so many are numbered on the map, and ruled off in the timeline.
MOST_COLUMNS = 600  # The timeline of a longer run shows several rounds in a column.
# In the timeline, each user's row has three lanes. Events of the link take only the last lane,
# so that a lost price does not hide an update.
LANES = 3
LINK_EVENTS = (Event.MISSED_PRICE, Event.PARTITIONED)
# Each event has a label and a colour. Later ones are drawn over earlier ones, and their
# lightness differs for print in grey.
EVENTS = {
    Event.UPDATED: ("updated", "#e3eef8"),
    Event.STRAGGLING: ("straggler waits", "#e8d460"),
    Event.MISSED_PRICE: ("missed a price", "#f59a30"),
    Event.PARTITIONED: ("partitioned", "#0a6e50"),
    Event.QUIT: ("has quit", "#7a7a7a"),
    Event.CRASHED: ("crashed", "#000000"),
    Event.KILLED: ("actor killed", "#7a1f4d"),
}


def _rates(result: RunData, canvas: Canvas) -> None:
    """Draw a bar for each final rate."""
    axes = canvas.panel()
    rates = result.rates
    if len(rates) <= MOST_BARS:
        axes.bar(np.arange(len(rates)), rates, color=COLOURS[0])
    else:
        axes.stairs(rates, np.arange(len(rates) + 1) - 0.5, fill=True, color=COLOURS[0])
    kind = kind_named(result.summary["problem"])
    axes.set(xlabel=kind.rate_owner, ylabel=f"Rate ({kind.rate_unit})")
    whole_ticks(axes.xaxis)
    canvas.add_to_csv({axes.get_xlabel(): np.arange(len(rates)), axes.get_ylabel(): rates})


def _powers(x: Array) -> tuple[Array, str]:
    """The strategies' powers, [user, carrier or eigenmode], and the label of that second axis."""
    if x.ndim == 2:  # Powers, [user, carrier].
        return x, "Carrier"
    if x.ndim == 3:  # Covariances, [user, antenna, antenna].
        return np.linalg.eigvalsh(x)[:, ::-1].clip(0), "Eigenmode, strongest first"
    # There is a covariance on each carrier, whose trace is its power.
    return np.einsum("ukaa->uk", x).real, "Carrier"


def _allocation(result: RunData, canvas: Canvas) -> None:
    """Draw each user's power on each carrier or eigenmode as a heat map."""
    axes = canvas.panel()
    powers, x_label = _powers(result.x)
    y_label = kind_named(result.summary["problem"]).rate_owner
    power_label = "Power (linear)" if result.scenario.problem.power_dbm is None else "Power (W)"
    image = axes.imshow(powers, aspect="auto", cmap="cividis", vmin=0, interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label=power_label, pad=0.02)
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)
    users, columns = np.indices(powers.shape).reshape(2, -1)
    canvas.add_to_csv({y_label: users, x_label: columns, power_label: powers.ravel()})


def _number_points(axes: Axes, points: Array, others: Array) -> None:
    """Write each point's index on the side with the most room. Both arrays are [point, 2]."""
    occupied = np.vstack([points, others])
    angles = np.arange(1, 9) * np.pi / 4
    directions = np.column_stack([np.cos(angles), np.sin(angles)])
    offset = 0.05 * np.ptp(occupied, axis=0).max()  # This is about 7 points of type, in metres.
    for number, point in enumerate(points):
        distances = np.linalg.norm(point + offset * directions[:, None] - occupied, axis=2)
        crowding = (2 * offset - distances).clip(0).sum(axis=1)  # [direction]
        direction = directions[crowding.argmin()]
        occupied = np.vstack([occupied, point + offset * direction])
        text = axes.annotate(str(number), point, tuple(7 * direction), textcoords="offset points")
        text.set(ha="center", va="center_baseline", path_effects=[HALO])


def _map(result: RunData, canvas: Canvas) -> None:
    """Draw the terminals, coloured by their rates, each with a line to its station.

    A terminal is the end of a link that has the rate. That is the receiver, except on the uplink.
    """
    axes = canvas.panel(height=2.9)
    layout = kind_named(result.summary["problem"]).channels
    if layout is not None and layout.is_uplink:
        stations = result.solution["receivers"]
        terminals = result.solution["transmitters"]
        station_label = "station"
        terminal_label = "terminal"
    else:
        stations = result.solution["transmitters"]
        terminals = result.solution["receivers"]
        station_label = "transmitter"
        terminal_label = "receiver"

    serving = stations[result.solution.get("cell", np.arange(len(terminals)))]
    links = np.stack([serving, terminals], axis=1)[..., :2]  # [terminal, end, coordinate]
    axes.add_collection(LineCollection(list(links), colors="#999999", lw=0.6, zorder=1))
    size = float(np.clip(700 / len(terminals), 1, 20))
    axes.scatter(
        stations[:, 0], stations[:, 1], s=size, marker="^", color="black", label=station_label
    )
    dots = axes.scatter(
        terminals[:, 0],
        terminals[:, 1],
        s=size,
        c=result.rates,
        cmap="cividis",
        vmin=0,
        label=terminal_label,
        edgecolors="black",
        linewidths=0.3,
    )
    if len(stations) <= FEW_USERS:
        _number_points(axes, stations[:, :2], terminals[:, :2])
    axes.figure.colorbar(dots, ax=axes, label="Rate (nats)", pad=0.02)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    canvas.legend()
    canvas.add_to_csv(_map_columns(station_label, stations, rates=""))
    canvas.add_to_csv(_map_columns(terminal_label, terminals, result.rates))


def _map_columns(name: str, points: Array, rates: Array | str) -> dict[str, object]:
    """The CSV columns for `points` [point, coordinate] in metres. Stations have "" as `rates`."""
    return {
        "Series": name,
        "Number": np.arange(len(points)),
        "x (m)": points[:, 0],
        "y (m)": points[:, 1],
        "Rate (nats)": rates,
    }


def _event_label(result: RunData, event: Event) -> str:
    """The label of an event. `CRASHED` also flags users that have left or have yet to join."""
    fault_kinds = {fault.kind for fault in result.scenario.fault}
    if event is Event.CRASHED and fault_kinds & {"join", "leave"}:
        return "crashed or absent" if "crash" in fault_kinds else "absent"
    label, _ = EVENTS[event]
    return label


def _event_codes(flags: Array) -> Array:
    """Turn flags [column, user] into codes [user, lane, column], which count `EVENTS` from 1."""
    columns, users = flags.shape
    codes = np.zeros((users, LANES, columns), int)
    for code, event in enumerate(EVENTS, 1):
        happened = (flags & event) > 0
        if event is Event.STRAGGLING:
            happened &= (flags & Event.UPDATED) == 0
        first_lane = LANES - 1 if event in LINK_EVENTS else 0
        codes[:, first_lane:] = np.where(happened.T[:, None], code, codes[:, first_lane:])
    return codes


def _timeline(result: RunData, canvas: Canvas) -> None:
    """Draw what happened to each user in each round."""
    rounds, users = result.timeline.shape
    rounds_per_column = math.ceil(rounds / MOST_COLUMNS)
    flags = np.bitwise_or.reduceat(result.timeline, np.arange(0, rounds, rounds_per_column))
    codes = _event_codes(flags)

    axes = canvas.panel(height=float(np.clip(1.6 + users / 35, 2.0, 5)))
    right = len(flags) * rounds_per_column - 0.5
    axes.imshow(
        codes.reshape(LANES * users, -1),
        ListedColormap(["white", *(colour for _, colour in EVENTS.values())]),
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=len(EVENTS),
        extent=(-0.5, right, users - 0.5, -0.5),
    )
    if users <= FEW_USERS:
        axes.hlines(np.arange(users) - 0.5, -0.5, right, color="white", linewidth=0.6)
    x_label = "Round"
    if rounds_per_column > 1:
        x_label += f" (a column shows any event in {rounds_per_column} rounds)"
    y_label = f"User (the first {users})" if users < result.summary["users"] else "User"
    axes.set(xlabel=x_label, ylabel=y_label)
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)

    patches = []
    for code, (event, (_, colour)) in enumerate(EVENTS.items(), 1):
        label = _event_label(result, event)
        column, user = (flags & event).nonzero()
        canvas.add_to_csv({"Event": label, "Round": column * rounds_per_column, "User": user})
        if code in codes:
            patches.append(Patch(color=colour, label=label))
    canvas.legend(even_for_one=True, handles=patches)


def network_drawings(result: RunData) -> dict[str, RunDrawing]:
    """The figures of this module that the run has the data for, by name."""
    has_solution = "x" in result.solution and np.isfinite(result.x).all()
    drawings: dict[str, RunDrawing] = {}
    if len(result.rates):
        drawings["rates"] = _rates
    if has_solution and kind_named(result.summary["problem"]).channels is not None:
        drawings["allocation"] = _allocation
    if has_solution and "transmitters" in result.solution:
        drawings["map"] = _map
    if len(result.timeline):
        drawings["timeline"] = _timeline
    return drawings
