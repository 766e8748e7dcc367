"""Line plots for the docs: one panel for each scenario, and one line for each method."""

import math
from pathlib import Path

from matplotlib.figure import Figure

IMAGES = Path(__file__).resolve().parents[1] / "docs" / "images"

# panel title → method → {x label: y}
Panels = dict[str, dict[str, dict[str, float]]]


def save_panels(name: str, panels: Panels, y_label: str, n_columns: int) -> None:
    n_rows = math.ceil(len(panels) / n_columns)
    figure = Figure(figsize=(2.6 * n_columns, 2.3 * n_rows + 0.5), layout="constrained")
    for index, (title, lines) in enumerate(panels.items()):
        axes = figure.add_subplot(n_rows, n_columns, index + 1)
        for number, (method, points) in enumerate(lines.items()):
            width, layer = (2.4, 3) if number == 0 else (1.1, 2)
            heights = list(points.values())
            axes.plot(list(points), heights, "o-", ms=3, label=method, lw=width, zorder=layer)
        axes.set_title(title, fontsize=9)
        axes.set_ylabel(y_label if index % n_columns == 0 else "")
        axes.tick_params(labelsize=8)
        axes.spines[["top", "right"]].set_visible(False)
    handles, labels = figure.axes[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=5, frameon=False)
    IMAGES.mkdir(exist_ok=True)
    figure.savefig(IMAGES / f"{name}.png", dpi=100)
