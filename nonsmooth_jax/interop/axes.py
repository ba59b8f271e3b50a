"""What the plots share."""

from matplotlib.axes import Axes


def axes_or_new(ax: Axes | None) -> Axes:
    """The axes given, or those of a new figure. Only the latter loads pyplot and a backend."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return pyplot.subplots(layout="constrained")[1]


def literal(name: str) -> str:
    """A name as a legend's label, which hides a leading _ and reads $...$ as a formula."""
    text = str(name) if len(str(name)) <= 28 else str(name)[:27] + "…"
    return " " * text.startswith("_") + text.replace("$", r"\$")
