"""A study's figures. They are drawn from tallies, so their cost does not grow with the number of rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hoerg_torch.studies.criteria import PANELS, at_order
from hoerg_torch.studies.settings import Cell
from hoerg_torch.studies.statistics import Histogram
from hoerg_torch.studies.tally import PIXELS, Tally

_MOST_MARKERS = 20_000
_VERDICT_STYLES: dict[str, dict[str, Any]] = {
    "unique": {"label": "proved unique", "color": "black", "linewidth": 2.5, "marker": "o"},
    "several": {"label": "proved several", "color": "black", "linestyle": "--", "marker": "x"},
    "undecided": {"label": "undecided", "color": "0.6", "linestyle": ":", "marker": "+"},
}


def scatter_figure(tallies: Mapping[Cell, Tally], order: int) -> Figure:
    filled = {cell: tally for cell, tally in tallies.items() if tally.panels}
    if not filled:
        raise ValueError("the scatter panels need rows with at least two of tau, tau_birkhoff and delta")
    panels = [panel for panel in PANELS if ":".join(panel) in next(iter(filled.values())).panels]
    sizes, total = [cell.n for cell in filled], sum(tally.rows for tally in filled.values())
    colours = ScalarMappable(Normalize(min(sizes) - 0.5, max(sizes) + 0.5), colormaps["viridis"])
    labels = {"tau": "τ", "tau_birkhoff": "τ_H", "delta": f"{order} − {order}δ" if order > 1 else "1 − δ"}
    figure = Figure(figsize=(3.9 * len(panels) + 1, 4.2))
    for position, (across, up) in enumerate(panels):
        axes = _axes_at(figure, 0.7 + 3.9 * position, 3.15)
        histograms = [(cell.n, tally.panels[f"{across}:{up}"]) for cell, tally in filled.items()]
        _draw_panel(axes, histograms, colours, order)
        axes.locator_params(nbins=5)
        axes.set(xlabel=labels[across], ylabel=labels[up], xlim=(0, 1.02 * order), ylim=(0, 1.02 * order))
    ticks = MaxNLocator(integer=True, min_n_ticks=1)
    bar = _axes_at(figure, 3.9 * len(panels) + 0.15, 0.12)
    figure.colorbar(colours, cax=bar, label="mean n of the tensors at a point", ticks=ticks)
    figure.suptitle(f"{total:,} random tensors; a value below 1 is a certificate", wrap=True)
    return figure


def _axes_at(figure: Figure, left: float, width: float) -> Axes:
    """In inches. Leaving the places to a layout engine would double the time of drawing."""
    return figure.add_axes((left / figure.get_figwidth(), 0.125, width / figure.get_figwidth(), 0.76))


def _draw_panel(axes: Axes, histograms: list[tuple[int, Histogram]], colours: ScalarMappable, order: int) -> None:
    """Hue shows n, and opacity the logarithm of the count, so that a single tensor stays visible among millions."""
    counts, size_totals = np.zeros(PIXELS**2), np.zeros(PIXELS**2)
    for n, histogram in histograms:
        counts[histogram.keys] += histogram.counts
        size_totals[histogram.keys] += n * histogram.counts
    occupied = np.flatnonzero(counts)
    hues = np.asarray(colours.to_rgba(size_totals[occupied] / counts[occupied]))
    if counts.sum() <= _MOST_MARKERS:
        across, up = (np.array(np.divmod(occupied, PIXELS)) + 0.5) * order / PIXELS
        area = np.clip(400 / counts.sum() ** 0.5, 2, 16)
        axes.scatter(across, up, area, hues, linewidths=0)
    else:
        image = np.zeros((PIXELS**2, 4), np.uint8)
        image[occupied] = np.round(255 * hues)
        image[occupied, 3] = 255 * (0.4 + 0.6 * np.log(counts[occupied]) / np.log(counts.max() + 1))
        pixels = image.reshape(PIXELS, PIXELS, 4).swapaxes(0, 1)
        axes.imshow(pixels, origin="lower", extent=(0, order, 0, order), aspect="auto", interpolation="nearest")
    axes.axline((0, 0), slope=1, color="0.3", linewidth=0.7)
    for line in (axes.axhline, axes.axvline):
        line(1, color="0.5", linewidth=0.7, linestyle="--")


def certified_figure(summary: list[dict[str, Any]], order: int) -> Figure:
    if not summary or not (summary[0]["certified"] or "verdicts" in summary[0]):
        raise ValueError("this study has no rows of a coefficient that certifies")
    distributions = list(dict.fromkeys(cell["distribution"] for cell in summary))
    across = min(3, len(distributions))
    down = -(-len(distributions) // across)
    figure = Figure(figsize=(4.6 * across + 1.7, 3.8 * down), layout="constrained")
    for position, distribution in enumerate(distributions):
        axes = figure.add_subplot(down, across, position + 1)
        cells = [cell for cell in summary if cell["distribution"] == distribution]
        for name in cells[0].get("verdicts", ()):
            _draw_shares(axes, cells, "verdicts", name, **_VERDICT_STYLES[name])
        for name, marker in zip(cells[0]["certified"], "os^vDPX<>", strict=False):
            _draw_shares(axes, cells, "certified", name, marker=marker, label=at_order(name, order).label)
        axes.set(title=distribution, xlabel="n", ylabel="tensors (%), with 95% interval", ylim=(-3, 103))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
        axes.grid(alpha=0.3)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right upper")
    return figure


def _draw_shares(axes: Axes, cells: list[dict[str, Any]], key: str, name: str, **style: Any) -> None:
    shares = 100 * np.array([[cell[key][name]["share"], *cell[key][name]["interval"]] for cell in cells]).T
    axes.errorbar(
        [cell["n"] for cell in cells], shares[0], abs(shares[1:] - shares[0]), markersize=4, capsize=2, **style
    )
