"""Small SVG charts, for pages that must stand alone."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from markupsafe import Markup

from mogtorch import terminal
from mogtorch.plot.markup import BLUE, GRID, INK, MUTED, ORANGE, svg, tag

WIDTH = 760


class Scale(NamedTuple):
    """From `low` to `high` in the data, and from `start` to `stop` in the picture."""

    low: float
    high: float
    start: float
    stop: float

    @staticmethod
    def around(values: Sequence[float], start: float, stop: float, margin: float) -> "Scale":
        low, high = min(values), max(values)
        room = margin * (high - low) or 0.1 * abs(low) or 1
        return Scale(low - room, high + room, start, stop)

    def __call__(self, value: Any) -> Any:
        return self.start + (value - self.low) / (self.high - self.low) * (self.stop - self.start)

    def ticks(self, count: int = 7) -> list[tuple[float, str]]:
        """Round numbers, each with its label."""
        rough = (self.high - self.low) / count
        unit = 10.0 ** math.floor(math.log10(rough))
        step = next(k * unit for k in (1, 2, 5, 10) if k * unit >= rough)
        values = [
            k * step for k in range(math.ceil(self.low / step), math.floor(self.high / step) + 1)
        ]
        decimals = max(0, -math.floor(math.log10(step)))
        if decimals > 5 or step >= 1e9:
            digits = 2 + math.ceil(math.log10(max(abs(self.low), abs(self.high)) / step))
            return [(value, f"{value:.{digits}g}") for value in values]
        return [(value, f"{value:,.{decimals}f}") for value in values]


def line(x1: float, y1: float, x2: float, y2: float, stroke: str, **attributes: Any) -> Markup:
    return tag("line", x1=x1, y1=y1, x2=x2, y2=y2, stroke=stroke, **attributes)


def label(
    text: Any, x: float, y: float, anchor: str = "middle", fill: str = MUTED, **more: Any
) -> Markup:
    return tag("text", text, x=x, y=y, text_anchor=anchor, fill=fill, **more)


def path(xs: Any, ys: Any) -> str:
    return "M" + " ".join(f"{x:.1f},{y:.1f}" for x, y in zip(xs, ys, strict=True))


def cumulative(xs: np.ndarray, probs: np.ndarray, marks: dict[str, float], name: str) -> Markup:
    """A cumulative distribution, with a dashed line at each mark."""
    x, y = Scale(xs[0], xs[-1], 50.0, WIDTH - 20.0), Scale(0, 1, 270.0, 24.0)
    parts = _grid(x, 24, 270)
    for level in (0, 0.25, 0.5, 0.75, 1):
        parts += [line(x.start, y(level), x.stop, y(level), GRID)]
        parts += [label(f"{level:.0%}", x.start - 8, y(level) + 4, "end")]
    curve = path(x(xs), y(probs))
    parts.append(tag("path", d=f"{curve}V{y(0)}H{x.start}Z", fill=BLUE, fill_opacity="0.08"))
    parts.append(tag("path", d=curve, fill="none", stroke=BLUE, stroke_width=2))
    for text, value in marks.items():
        parts.append(line(x(value), 20, x(value), 270, ORANGE, stroke_dasharray="4 3"))
        parts.append(label(text, x(value), 14, fill=ORANGE))
    return svg(
        WIDTH, 316, f"Cumulative distribution of {name}", *parts, label(name, WIDTH / 2, 310)
    )


def swings(base: float, rows: Sequence[tuple[str, float, str, float, str]], name: str) -> Markup:
    """A tornado. Each row has a name, and the worth and the label of its low and its high end."""
    ends = [base, *(row[1] for row in rows), *(row[3] for row in rows)]
    x, bottom = Scale.around(ends, 170.0, WIDTH - 10.0, 0.32), 26.0 + 28 * len(rows)
    parts = _grid(x, 22, bottom)
    for at, (title, low, low_text, high, high_text) in enumerate(rows):
        top = 28.0 + 28 * at
        parts.append(label(terminal.shortened(title, 24), 160, top + 14, "end", INK))
        own = [(low, low_text, ORANGE), (high, high_text, BLUE)]
        for worth, _, colour in sorted(own, key=lambda end: -abs(end[0] - base)):
            left, width = min(x(worth), x(base)), abs(x(worth) - x(base))
            parts.append(tag("rect", x=left, y=top, width=width, height=19, fill=colour))
        left_end, right_end = sorted(own, key=lambda end: end[0])
        for (worth, text, colour), pick, gap in ((left_end, min, -5), (right_end, max, 5)):
            anchor, place = "end" if gap < 0 else "start", x(pick(worth, base)) + gap
            parts.append(
                label(terminal.shortened(text, 18), place, top + 14, anchor, colour, font_size=12)
            )
    parts += [line(x(base), 20, x(base), bottom, INK), label("base", x(base), 14, fill=INK)]
    return svg(
        WIDTH, bottom + 46, "Tornado", *parts, label(name, (x.start + x.stop) / 2, bottom + 40)
    )


def _grid(x: Scale, top: float, bottom: float) -> list[Markup]:
    return [
        part
        for value, text in x.ticks()
        for part in (
            line(x(value), top, x(value), bottom, GRID),
            label(text, x(value), bottom + 18),
        )
    ]
