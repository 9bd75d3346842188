"""The plot of a tuning run."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..report.figures import new_figure


def plot_losses(losses: np.ndarray, validation: np.ndarray | None, best_epoch: int) -> Figure:
    """The losses, and beside them the distance from the lowest, which shows the late progress."""
    figure, (plain, excess) = new_figure(1, 2, size=(9.0, 3.2))
    for label, series in (("training", losses), ("validation", validation)):
        if series is not None:
            above = series - series.min()
            plain.plot(series, ".-", label=label)
            excess.plot(np.where(above > 0, above, np.nan), ".-")
    if np.ptp(losses) > 0:
        excess.set_yscale("log")
    for axes, label in ((plain, "loss"), (excess, "loss above its lowest")):
        axes.axvline(best_epoch, color="0.3", ls=":", label="best epoch")
        axes.set(xlabel="epoch", ylabel=label)
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    plain.legend(frameon=False)
    return figure
