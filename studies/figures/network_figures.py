"""Figures of one run's users: their rates, powers, places and events."""

from collections.abc import Callable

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

MOST_COLUMNS = 600  # of the timeline; longer runs are shown in groups of rounds
# Later entries are drawn over earlier ones. Their lightness differs, for print in grey.
EVENTS = {
    Event.UPDATED: ("updated", "#e3eef8"),
    Event.STRAGGLING: ("straggler waits", "#e8d460"),
    Event.MISSED_PRICE: ("missed a price", "#f59a30"),
    Event.PARTITIONED: ("partitioned", "#0a6e50"),
    Event.QUIT: ("has quit", "#7a7a7a"),
    Event.CRASHED: ("crashed", "#000000"),
    Event.KILLED: ("actor killed", "#7a1f4d"),
}


def _who(result: RunData) -> str:
    return kind_named(result.summary["problem"]).rate_owner


def _rates(result: RunData, canvas: Canvas) -> None:
    axes = canvas.panel()
    rates = result.rates
    if len(rates) <= 150:
        axes.bar(np.arange(len(rates)), rates, color=COLOURS[0])
    else:
        axes.stairs(rates, np.arange(len(rates) + 1) - 0.5, fill=True, color=COLOURS[0])
    unit = kind_named(result.summary["problem"]).rate_unit
    axes.set(xlabel=_who(result), ylabel=f"Rate ({unit})")
    whole_ticks(axes.xaxis)
    canvas.keep({axes.get_xlabel(): np.arange(len(rates)), axes.get_ylabel(): rates})


def _allocation(result: RunData, canvas: Canvas) -> None:
    axes = canvas.panel()
    on_carriers = result.x.ndim != 3
    if not on_carriers:
        power = np.linalg.eigvalsh(result.x)[:, ::-1].clip(0)
    else:  # [user, carrier], or with matrices on each carrier their traces
        power = result.x if result.x.ndim == 2 else np.einsum("ukaa->uk", result.x).real
    image = axes.imshow(power, aspect="auto", cmap="cividis", vmin=0, interpolation="nearest")
    unit = "W" if result.scenario.problem.power_dbm is not None else "linear"
    axes.figure.colorbar(image, ax=axes, label=f"Power ({unit})", pad=0.02)
    axes.set(xlabel="Carrier" if on_carriers else "Eigenmode, strongest first", ylabel=_who(result))
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)
    user, place = np.indices(power.shape).reshape(2, -1)
    canvas.keep({_who(result): user, axes.get_xlabel(): place, f"Power ({unit})": power.ravel()})


def _number(axes: Axes, points: Array, others: Array) -> None:
    """Each number goes to the side of its point that has the most room."""
    taken = np.vstack([points, others])
    angles = np.arange(1, 9) * np.pi / 4
    sides = np.column_stack([np.cos(angles), np.sin(angles)])
    step = 0.05 * np.ptp(taken, axis=0).max()  # about 7 points of type, in metres
    for number, point in enumerate(points):
        distances = np.linalg.norm(point + step * sides[:, None] - taken, axis=2)
        side = sides[(2 * step - distances).clip(0).sum(1).argmin()]
        taken = np.vstack([taken, point + step * side])
        text = axes.annotate(str(number), point, tuple(7 * side), textcoords="offset points")
        text.set(ha="center", va="center_baseline", path_effects=[HALO])


def _map(result: RunData, canvas: Canvas) -> None:
    axes = canvas.panel(2.9)
    # A rate belongs to a receiver, except on the uplink, where it belongs to a transmitter.
    hubs, rated = result.solution["transmitters"], result.solution["receivers"]
    names = "transmitter", "receiver"
    layout = kind_named(result.summary["problem"]).channels
    if layout is not None and layout.is_uplink:
        hubs, rated, names = rated, hubs, ("station", "terminal")
    serving = hubs[result.solution.get("cell", np.arange(len(rated)))]
    size = float(np.clip(700 / len(rated), 1, 20))
    axes.add_collection(
        LineCollection(
            list(np.stack([serving, rated], 1)[..., :2]), colors="#999999", lw=0.6, zorder=1
        )
    )
    axes.scatter(hubs[:, 0], hubs[:, 1], s=size, marker="^", color="black", label=names[0])
    dots = axes.scatter(
        rated[:, 0],
        rated[:, 1],
        s=size,
        c=result.rates,
        cmap="cividis",
        vmin=0,
        label=names[1],
        edgecolors="black",
        linewidths=0.3,
    )
    if len(hubs) <= 30:
        _number(axes, hubs[:, :2], rated[:, :2])
    axes.figure.colorbar(dots, ax=axes, label="Rate (nats)", pad=0.02)
    axes.set(xlabel="x (m)", ylabel="y (m)")
    axes.set_aspect("equal", "datalim")
    canvas.legend()
    for name, points, rates in zip(names, (hubs, rated), ("", result.rates), strict=True):
        place = {"Number": np.arange(len(points)), "x (m)": points[:, 0], "y (m)": points[:, 1]}
        canvas.keep({"Series": name, **place, "Rate (nats)": rates})


def _off_the_air(result: RunData) -> str:
    """One flag stands for crashes, and for users that have left or have yet to join."""
    kinds = {fault.kind for fault in result.scenario.fault}
    if not kinds & {"join", "leave"}:
        return "crashed"
    return "crashed or absent" if "crash" in kinds else "absent"


def _timeline(result: RunData, canvas: Canvas) -> None:
    events = result.timeline
    width = -(-len(events) // MOST_COLUMNS)
    events = np.bitwise_or.reduceat(events, np.arange(0, len(events), width))
    # Each user has two lanes, so that a lost price does not hide an update.
    lanes = np.zeros((events.shape[1], 3, len(events)), int)
    for code, event in enumerate(EVENTS, 1):
        happened = (events & event > 0).T
        if event is Event.STRAGGLING:
            happened &= (events & Event.UPDATED == 0).T
        own = slice(2, 3) if event in (Event.MISSED_PRICE, Event.PARTITIONED) else slice(0, 3)
        lanes[:, own] = np.where(happened[:, None], code, lanes[:, own])
    users = events.shape[1]
    axes = canvas.panel(float(np.clip(1.6 + users / 35, 2.0, 5)))
    colours = ListedColormap(["white", *(colour for _, colour in EVENTS.values())])
    extent = (-0.5, len(events) * width - 0.5, users - 0.5, -0.5)
    axes.imshow(
        lanes.reshape(3 * users, -1),
        colours,
        aspect="auto",
        interpolation="nearest",
        vmin=0,
        vmax=len(EVENTS),
        extent=extent,
    )
    if users <= 30:
        axes.hlines(np.arange(users) - 0.5, *extent[:2], color="white", linewidth=0.6)
    grouped = f" (a column shows any event in {width} rounds)" if width > 1 else ""
    first = f" (the first {users})" if users < result.summary["users"] else ""
    axes.set(xlabel=f"Round{grouped}", ylabel=f"User{first}")
    axes.grid(False)
    whole_ticks(axes.xaxis, axes.yaxis)
    for event, (name, _) in EVENTS.items():
        column, user = (events & event).nonzero()
        name = _off_the_air(result) if event is Event.CRASHED else name
        canvas.keep({"Event": name, "Round": column * width, "User": user})
    shown = [
        Patch(color=c, label=_off_the_air(result) if event is Event.CRASHED else name)
        for code, (event, (name, c)) in enumerate(EVENTS.items(), 1)
        if code in lanes
    ]
    canvas.legend(alone=True, handles=shown)


def fitting(result: RunData) -> dict[str, Callable[[RunData, Canvas], None]]:
    solved = "x" in result.solution and np.isfinite(result.x).all()
    wanted = {
        "rates": (_rates, len(result.rates)),
        "allocation": (
            _allocation,
            solved and kind_named(result.summary["problem"]).channels is not None,
        ),
        "map": (_map, solved and "transmitters" in result.solution),
        "timeline": (_timeline, len(result.timeline)),
    }
    return {name: drawing for name, (drawing, possible) in wanted.items() if possible}
