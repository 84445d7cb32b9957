"""The course of a training, from one entry for each check.

An entry holds `step`, `stage`, `residual`, `errors` (field → relative L2 error or None) and `weights`
(term → weight).
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hspinn_lightning.figures.canvas import Sheet, styles
from hspinn_lightning.stages.sequence import STAGES

History = Sequence[Mapping[str, Any]]
Series = dict[str, list[float | None]]


def error_figure(history: History) -> Figure:
    """The residual on fresh points, and the error of each field that has a reference."""
    errors = {f"error of {field}": values for field, values in _series(history, "errors").items()}
    label = "relative residual, relative L2 error" if errors else "relative residual"
    return _figure(history, {"residual": [entry["residual"] for entry in history]} | errors, label)


def weight_figure(history: History) -> Figure:
    """The weight of each loss term."""
    return _figure(history, _series(history, "weights"), "weight")


def _series(history: History, key: str) -> Series:
    names = dict.fromkeys(
        name for entry in history for name, value in entry[key].items() if value is not None
    )
    return {name: [entry[key].get(name) for entry in history] for name in names}


def _figure(history: History, series: Series, label: str) -> Figure:
    figure = Sheet(figsize=(8, 4.5), layout="constrained")
    axes = figure.add_subplot(xlabel="step", ylabel=label, yscale="log")
    steps = [entry["step"] for entry in history]
    lines: dict[str, Artist] = {}
    low, high = np.inf, 0.0
    for (name, given), style in zip(series.items(), styles("linestyle", ["-", "--", ":"]), strict=False):
        values = np.array(given, dtype=float)
        values[~((values > 1e-100) & (values < 1e100))] = np.nan  # what a log axis cannot show
        low, high = np.nanmin([low, *values]), np.nanmax([high, *values])
        [lines[name]] = axes.plot(
            steps, values, marker="." if len(steps) < 50 else "", clip_on=False, **style
        )
    axes.set_ylim((low / 2, high * 2) if high else (0.1, 10))
    axes.set_xlim(0, 1.02 * max([1, *steps]))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    axes.grid(alpha=0.3)
    _mark_stages(axes, history)
    if lines:
        figure.name(lines)
    return figure


def _mark_stages(axes: Axes, history: History) -> None:
    """Shade every other stage, and name each above the axes, at heights that keep short ones apart."""
    start, labels = 0, {kind.name: kind.label for kind in STAGES}
    for k, (stage, entries) in enumerate(itertools.groupby(history, lambda entry: entry["stage"])):
        stop = max(entry["step"] for entry in entries)
        if k % 2:
            axes.axvspan(start, stop, color="black", alpha=0.06, linewidth=0)
        place = (start + stop) / 2, 1.01 + 0.045 * (k % 2)
        axes.text(*place, labels[stage], transform=axes.get_xaxis_transform(), ha="center", va="bottom")
        start = stop
