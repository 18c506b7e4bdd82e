"""The two figures of the manual's background page: the camera, and the histogram of its darks."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Polygon, Rectangle
from scipy.stats import norm

import jaxcic
from experiments._common import REFERENCE, REFERENCE_E_PER_DN
from jaxcic.report.figures import BLUE, GREEN, GREY, RED

XY = tuple[float, float]
_BIAS_DN = 500


def camera_diagram() -> Figure:
    """Draw the path of a pixel's charge, with each parameter under the part where it arises."""
    figure = Figure(figsize=(10, 3.5), dpi=110)
    axes = figure.add_axes((0, 0, 1, 1), xlim=(0, 40.5), ylim=(-5.5, 8.5), aspect="equal")
    axes.set_axis_off()
    for column in range(1, 8):
        for row in (0, *np.arange(1.5, 7)):
            axes.add_patch(Rectangle((column, row), 1, 1, facecolor="#E3F0F8", edgecolor=GREY))
    for column in range(10, 23):
        axes.add_patch(Rectangle((column, 0), 1, 1, facecolor="#FBEADD", edgecolor=GREY))
    axes.add_patch(Polygon([(25.5, -0.9), (25.5, 1.9), (28.3, 0.5)], facecolor="#DFF3EC", edgecolor=GREY))
    axes.add_patch(Rectangle((31.5, -0.5), 3.5, 2, facecolor="#EEEEEE", edgecolor=GREY))
    axes.text(33.25, 0.5, "ADC", ha="center", va="center")
    axes.text(37, 0.5, "raw value,\nin DN", va="center")
    for start, end in ((8, 10), (23, 25.5), (28.3, 31.5), (35, 36.8)):
        _arrow(axes, (start, 0.5), (end, 0.5))
    _arrow(axes, (4.5, 4.7), (4.5, 0.5))
    axes.plot([2.5, 4.5, 6.5], [6, 5, 3], "o", color=BLUE)

    # The bars show the charge as it grows from stage to stage, on no particular scale.
    stages = np.arange(13)
    axes.bar(10.3 + stages, 0.3 * 1.25**stages, 0.4, 1.2, color=BLUE)
    axes.bar(16.7 + stages[:7], 0.3 * 1.25 ** stages[:7], 0.4, 1.2, color=RED)
    _label(axes, "an electron from the image\npasses every stage", (10.3, 1.6), (9.2, 3.3), BLUE)
    _label(axes, "a charge made in the register\ngains less", (22.9, 2.4), (24, 4.2), RED)

    stage = "hundreds of stages, each of which\nmay double an electron or make one"
    parts = (
        (4.5, "Image area", "flux", "light, dark current\nand ordinary CIC"),
        (16.5, "Gain register", "gain, register_cic", stage),
        (26.9, "Amplifier", "read_noise, bias", "Gaussian noise\nand an offset"),
        (33.25, "Converter", "e_per_dn", "rounds to\nwhole DN"),
    )
    for x, part, parameters, remark in parts:
        axes.text(x, -1.9, part, ha="center", weight="bold", size=11)
        axes.text(x, -2.9, parameters, ha="center", family="monospace")
        axes.text(x, -3.4, remark, ha="center", va="top")
    return figure


def labelled_histogram() -> Figure:
    """Draw a simulated histogram of darks, and point to the feature that measures each parameter."""
    camera = REFERENCE.replace(bias=_BIAS_DN * REFERENCE_E_PER_DN)
    pixels = jaxcic.simulate(camera, (2, 1024, 1024), e_per_dn=REFERENCE_E_PER_DN).ravel()
    gain, noise = float(camera.gain) / REFERENCE_E_PER_DN, float(camera.read_noise) / REFERENCE_E_PER_DN
    figure = Figure(figsize=(10, 4), dpi=110, layout="constrained")
    peak, tail = figure.subplots(1, 2, sharey=True)
    for axes, end, width in ((peak, 800, 3), (tail, 4500, 40)):
        edges = np.arange(420.5, end, width)
        centres = edges[:-1] + width / 2
        counts = np.histogram(pixels, edges)[0] / width
        empty = pixels.size * np.diff(norm.cdf(edges, _BIAS_DN, noise)) / width
        entered = pixels.size * camera.flux / gain * np.exp(-(centres - _BIAS_DN) / gain)
        entered *= norm.cdf(centres, _BIAS_DN, noise)
        axes.fill_between(centres, entered, color=BLUE, alpha=0.3, lw=0)
        axes.fill_between(centres, entered, entered + empty, color=GREEN, alpha=0.3, lw=0)
        axes.fill_between(
            centres, entered + empty, np.maximum(counts, entered + empty), color=RED, alpha=0.3, lw=0
        )
        axes.plot(centres, counts, ".", color="black", ms=3)
        axes.set(yscale="log", ylim=(0.05, 4e5), xlim=(420, end), xlabel="raw value, DN")
    peak.set(title="Near the peak", ylabel="pixels per DN")
    tail.set(title="The whole tail")
    peak.annotate("", (479, 1.8e4), (521, 1.8e4), arrowprops={"arrowstyle": "<->", "color": GREEN})
    _label(peak, "bias: the peak's position", (500, 6.5e4), (560, 1.2e5), GREEN)
    _label(peak, "read_noise: the peak's width", (522, 1.8e4), (580, 1.5e4), GREEN)
    _label(peak, "register_cic: the shoulder", (590, 110), (620, 1200), RED)
    _label(tail, "register_cic: it also steepens\nthe start of the tail", (760, 50), (1100, 2500), RED)
    _label(tail, "gain: the slope of the far tail", (2700, 1.3), (2400, 30), BLUE)
    tail.text(700, 0.15, "flux: the area under\nthe straight line", color=BLUE, size=11)
    return figure


def _arrow(axes: Axes, start: XY, end: XY) -> None:
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black"})


def _label(axes: Axes, text: str, target: XY, place: XY, colour: str) -> None:
    axes.annotate(text, target, place, color=colour, size=11, arrowprops={"arrowstyle": "-", "color": colour})
