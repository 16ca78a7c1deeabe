"""Draws the manual's diagrams into images/."""

from pathlib import Path

import matplotlib.pyplot as plt
from matplotlib.patches import Rectangle

INK, BLUE, ORANGE, GREY = "#263238", "#dbe4ff", "#ffe8cc", "#f1f3f5"


def canvas(width, height):
    figure, axes = plt.subplots(figsize=(0.62 * width, 0.62 * height))
    axes.set(xlim=(0, width), ylim=(0, height))
    axes.set_axis_off()
    figure.subplots_adjust(0, 0, 1, 1)
    return figure, axes


def box(axes, x, y, text, colour, width=2.6, height=1.1):
    corner = (x - width / 2, y - height / 2)
    axes.add_patch(Rectangle(corner, width, height, facecolor=colour, edgecolor=INK))
    label(axes, x, y, text)


def label(axes, x, y, text, align="center"):
    axes.text(x, y, text, ha=align, va="center", color=INK)


def arrow(axes, *points):
    axes.plot(*zip(*points[:-1], strict=True), color=INK, linewidth=1)
    style = {"arrowstyle": "-|>", "color": INK, "shrinkA": 0, "shrinkB": 0}
    axes.annotate("", points[-1], points[-2], arrowprops=style)


def station():
    figure, axes = canvas(15, 7)
    box(axes, 1.6, 4, "Controller:\nbuilt-in or yours", ORANGE)
    box(axes, 5.4, 4, "Loop delay\n$D$ samples", BLUE)
    box(axes, 9.2, 4, "Amplifier", BLUE)
    box(axes, 13, 4, "Cavities\n$A$", BLUE)
    box(axes, 9.2, 6.2, "Beam", GREY)
    box(axes, 13.2, 6.2, "Detuning: mechanics,\ntuner, helium, heat", GREY, width=3.2)
    box(axes, 13, 1, "Measurement:\ncables, noise, ADC", BLUE, width=3)
    box(axes, 9.2, 2.1, "Interlocks", GREY, height=0.8)
    for x, text in [(3.5, "drive"), (7.3, ""), (11.1, "$F_g$")]:
        arrow(axes, (x - 0.6, 4), (x + 0.6, 4))
        label(axes, x, 4.3, text)
    for points, place, text in [
        ([(10.5, 6.2), (11, 6.2), (11, 5.1), (12.1, 5.1), (12.1, 4.55)], (10.7, 5.3), "$I_b$"),
        ([(13, 5.65), (13, 4.55)], (12.65, 5.1), r"$\Delta\omega$"),
        ([(13.8, 4.55), (13.8, 5.65)], (14.3, 5.1), "$|A|^2$"),
        ([(13, 3.45), (13, 1.55)], (13.9, 2.5), "$A$, $F_g$, $R_g$"),
        ([(11.5, 1), (1.6, 1), (1.6, 3.45)], (5.4, 1.3), "probe, forward, reverse"),
        ([(9.2, 2.5), (9.2, 3.45)], (10.1, 2.95), "RF permit"),
    ]:
        arrow(axes, *points)
        label(axes, *place, text)
    arrow(axes, (9.2, 1), (9.2, 1.7))
    return figure


def loop_delay():
    figure, axes = canvas(15, 4.8)
    delay, left, colours = 4, 3.2, [GREY, BLUE, ORANGE, "#d3f9d8"]
    label(axes, left - 0.7, 3.6, "Measurement", "right")
    label(axes, left - 0.7, 1.2, "Drive", "right")
    for sample in range(3 * delay):
        block, x = sample // delay, left + sample
        box(axes, x, 3.6, sample, colours[block + 1], width=1, height=0.7)
        box(axes, x, 1.2, sample, colours[block], width=1, height=0.7)
        if block < 2:
            arrow(axes, (x, 3.25), (x + delay, 1.55))
    for block, text in enumerate(["drive already in force", "answer 1", "answer 2"]):
        middle = left + block * delay + (delay - 1) / 2
        label(axes, middle, 4.3, f"block {block + 1}")
        label(axes, middle, 0.45, text)
    label(axes, left - 0.7, 2.4, "$D$ = 4 samples", "right")
    return figure


if __name__ == "__main__":
    plt.rcParams["svg.hashsalt"] = "llrf"  # so that an unchanged diagram is an unchanged file
    for name, draw in {"station": station, "loop-delay": loop_delay}.items():
        draw().savefig(Path(__file__).parent / f"images/{name}.svg", metadata={"Date": None})
