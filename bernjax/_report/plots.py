"""The one import of matplotlib, which is optional, and the look that all plots share."""

from types import ModuleType
from typing import TYPE_CHECKING

if TYPE_CHECKING:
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


def as_text(name: str) -> str:
    """A name from the user's data, in which matplotlib is to see no mathematics."""
    return name.replace("$", r"\$")


def finish(ax: "Axes", title: str, xlabel: str, ylabel: str) -> None:
    ax.set(title=title, xlabel=xlabel, ylabel=ylabel)
    ax.spines[["top", "right"]].set_visible(False)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(loc="best", frameon=False, fontsize="small")
