"""The one import of matplotlib, which is optional, and the look that all plots share."""

from collections.abc import Iterable, Sequence
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .tables import Estimate

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes


FIT, ACCENT, DATA, DATA_FILL = "C0", "C1", "0.35", "0.87"


def load_pyplot() -> ModuleType:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError(
            "Plotting needs matplotlib, which could not be imported. Run `pip install matplotlib`, "
            "or install bernjax with its `plot` extra."
        ) from error
    return pyplot


def one_axes(ax: "Axes | None", size: tuple[float, float] | None = None) -> "Axes":
    """`ax`, or the axes of a new figure."""
    pyplot = load_pyplot()
    if ax is not None and not isinstance(ax, pyplot.Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, not {type(ax).__name__}. Pick one, as in ax=axes[0], "
            "or leave it out to get a new figure."
        )
    return ax or pyplot.subplots(figsize=size, layout="constrained")[1]


def finish(
    ax: "Axes",
    title: str,
    xlabel: str,
    ylabel: str,
    curves: Iterable[tuple["Artist", str]] = (),
    legend_title: str = "",
) -> None:
    """Label the axes, and any `curves` by their names. All text is shown as it was typed."""
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    texts = [ax.title, ax.xaxis.label, ax.yaxis.label]
    if entries := [*zip(*ax.get_legend_handles_labels(), strict=True), *curves]:
        # The names go in afterwards, since matplotlib leaves out any that starts with "_".
        handles, names = zip(*entries, strict=True)
        legend = ax.legend(
            handles,
            ["."] * len(names),
            title=legend_title,
            loc="best",
            frameon=False,
            fontsize="small",
        )
        for text, handle, name in zip(legend.get_texts(), handles, names, strict=True):
            text.set_text(name)
            handle.set_label(name)
        texts += [*legend.get_texts(), legend.get_title()]
    for text in texts:
        text.set_parse_math(False)


def intervals_panel(ax: "Axes", names: Sequence[str], found: Estimate) -> None:
    """A dot and an interval in each named row. An endless interval runs off the axes."""
    places, value = -np.arange(len(names)), np.asarray(found.value)
    reaches = abs(np.array([found.lower, found.upper]) - value)
    ax.errorbar(
        value, places, xerr=np.where(reaches < np.inf, reaches, 0), fmt="o", color=FIT, ms=4
    )
    for place in places[np.isinf(reaches).any(axis=0)]:
        ax.axhline(place, color=FIT, lw=1, ls=":")
    name_rows(ax, places, names)
    ax.set(ylim=(0.4 - len(names), 0.6))


def name_rows(ax: "Axes", places: np.ndarray, names: Sequence[str]) -> None:
    """Ticks on the vertical axis, whose names are shown as they were typed."""
    ax.set_yticks(places, names, parse_math=False)
