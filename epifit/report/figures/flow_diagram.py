"""The flow diagram of any model: its states in a column, and its flows as numbered arrows."""

import itertools

from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, FancyBboxPatch
from matplotlib.path import Path

from epifit.errors import InputError
from epifit.models import Structure
from epifit.report.figures import style
from epifit.report.figures.style import INK, MUTED, RED

MAX_STATES = 16
_FILLS = {
    "susceptible": "#dcebf5",
    "infected": "#f9dfcc",
    "recovered": "#d5efe6",
    "vaccinated": "#fbeecb",
    "infected_vector": "#f9dfcc",
}
# Half the width and half the height of a box, where rows are 1 apart.
_HALF_WIDTH, _HALF_HEIGHT = 1.0, 0.27


def _lanes(spans: list[tuple[int, int]]) -> dict[tuple[int, int], int]:
    """Return for each arrow the lane nearest the boxes in which it overlaps no other, short arrows first."""
    lanes: dict[tuple[int, int], int] = {}
    for span in sorted(spans, key=lambda span: abs(span[0] - span[1])):
        taken = {lane for other, lane in lanes.items() if min(other) < max(span) and min(span) < max(other)}
        lanes[span] = next(lane for lane in itertools.count() if lane not in taken)
    return lanes


def flows(model: Structure, ax: Axes, *, key: bool = True) -> None:
    """Draw the model's flow diagram. With `key`, list the names of the numbered flows beside it."""
    if len(model.states) > MAX_STATES:
        raise InputError(f"A diagram of over {MAX_STATES} states is unreadable. Use the table of flows.")
    row = {name: index for index, name in enumerate(model.states)}
    arrows: dict[tuple[str | None, str | None], list[int]] = {}
    for number, flow in enumerate(model.flows, 1):
        arrows.setdefault((flow.source, flow.target), []).append(number)
    spans = [(row[source], row[target]) for source, target in arrows if source and target]
    down, up = _lanes([s for s in spans if s[1] > s[0] + 1]), _lanes([s for s in spans if s[1] < s[0] - 1])

    for name, state in model.states.items():
        fill = _FILLS.get(state.role, "#ece9f1")
        corner, size = (-_HALF_WIDTH, row[name] - _HALF_HEIGHT), (2 * _HALF_WIDTH, 2 * _HALF_HEIGHT)
        ax.add_patch(
            FancyBboxPatch(
                corner,
                *size,
                "round,pad=0,rounding_size=0.06",
                facecolor=fill,
                edgecolor=MUTED,
                linewidth=0.7,
            )
        )
        label = f"{style.safe_label(name, 16)}\n{style.safe_label(state.description or state.role, 20)}"
        ax.text(
            0,
            row[name],
            label,
            ha="center",
            va="center",
            fontsize=style.FONT_SIZE,
            color=INK,
            linespacing=1.15,
        )

    for (source, target), numbers in arrows.items():
        if source and target:
            points, label_position = _route(
                row[source], row[target], down, up, (row[target], row[source]) in spans
            )
        elif target:
            points, label_position = (
                [(-_HALF_WIDTH - 0.75, row[target]), (-_HALF_WIDTH, row[target])],
                (-_HALF_WIDTH - 0.45, row[target]),
            )
        else:
            y = row[str(source)]
            points, label_position = [(_HALF_WIDTH, y), (_HALF_WIDTH + 0.75, y)], (_HALF_WIDTH + 0.32, y)
        colour = RED if any(model.flows[number - 1].new_infection for number in numbers) else MUTED
        ax.add_patch(
            FancyArrowPatch(
                path=Path(points), arrowstyle="-|>", mutation_scale=11, color=colour, linewidth=1.1
            )
        )
        box = {"facecolor": "white", "edgecolor": "none", "pad": 0.6}
        ax.text(
            *label_position,
            ",".join(map(str, numbers)),
            ha="center",
            va="center",
            fontsize=9.5,
            color=INK,
            bbox=box,
        )

    left, right = (_HALF_WIDTH + 0.9 + 0.4 * (max(lanes.values(), default=-1) + 1) for lanes in (up, down))
    if key:
        lines = (f"{number}  {style.safe_label(flow.name, 24)}" for number, flow in enumerate(model.flows, 1))
        ax.text(
            right + 0.1, -_HALF_HEIGHT, "\n".join(lines), va="top", fontsize=9, color=INK, linespacing=1.3
        )
    ax.set(xlim=(-left, right + 2.2 * key), ylim=(len(row) - 0.65, -0.35))
    ax.set_axis_off()


def _route(
    start: int, end: int, down: dict[tuple[int, int], int], up: dict[tuple[int, int], int], two_way: bool
) -> tuple[list[tuple[float, float]], tuple[float, float]]:
    """Return the corners of an arrow between two rows, and the position of its number."""
    sign = 1 if end > start else -1
    if abs(end - start) == 1:
        x = -0.45 * sign * two_way
        return [(x, start + sign * _HALF_HEIGHT), (x, end - sign * _HALF_HEIGHT)], (
            x,
            (start + end) / 2 - 0.06 * sign,
        )
    lane = (down if sign > 0 else up)[start, end]
    edge, x = sign * _HALF_WIDTH, sign * (_HALF_WIDTH + 1.0 + 0.4 * lane)
    first, last = start + sign * (0.22 - 0.04 * min(lane, 2)), end - sign * (0.22 - 0.04 * min(lane, 2))
    return [(edge, first), (x, first), (x, last), (edge, last)], (x, start + sign * 0.6)
