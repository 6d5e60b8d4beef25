"""Legends that show users' names as they are, and cover no data."""

from __future__ import annotations

import math
import re
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_STYLE: dict[str, Any] = {
    "loc": "upper left",
    "fontsize": "small",
    "frameon": False,
    "columnspacing": 1.2,
    "handletextpad": 0.5,
    "borderaxespad": 0.2,
}


def in_legend(label: Any) -> str:
    """Return a label that a legend shows as it is: one that starts with _ would be left out."""
    return re.sub("^_", " _", str(label).replace("$", r"\$"))


def legend_above_data(ax: Axes) -> None:
    """Lay the legend along the top of the axes, and raise their limit to make room for it.

    It stays inside, since outside it would meet a title or the edge of the figure.
    """
    handles, labels = ax.get_legend_handles_labels()
    if not ax.get_autoscaley_on() or ax.yaxis_inverted():  # the caller has chosen the limits
        ax.legend(handles, labels)
        return
    for n_rows in range(1, len(labels) + 1):
        legend = ax.legend(handles, labels, ncols=math.ceil(len(labels) / n_rows), **_STYLE)
        if (box := legend.get_window_extent()).width <= ax.bbox.width:
            ax.autoscale_view()
            _make_room(ax, min(box.height / ax.bbox.height, 0.5))
            return


def _make_room(ax: Axes, share: float) -> None:
    """Keep this share at the top of the axes free of data."""
    # From the artists, in pixels: the axes' own record includes any room that was made before.
    boxes = [each.get_datalim(ax.transData).transformed(ax.transData) for each in ax.collections]
    boxes += [
        each.get_window_extent()
        for each in (*ax.lines, *ax.patches)
        if each.get_transform().contains_branch(ax.transData)
    ]
    bottom = ax.bbox.y0
    highest = max((box.y1 for box in boxes if math.isfinite(box.y1)), default=bottom)
    top = ax.transData.inverted().transform((ax.bbox.x0, bottom + (highest - bottom) / (1 - share)))
    # Unlike set_ylim, this lets what is drawn later move the limits.
    ax.update_datalim([top], updatex=False)
    ax.autoscale_view()
