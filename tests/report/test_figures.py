import matplotlib
import numpy as np
import pytest

from estimation.report import new_figure, plot_series, save_figure


def test_thinning_keeps_peaks_gaps_and_bands(tmp_path):
    settings = dict(dict.items(matplotlib.rcParams))
    t = np.arange(100_003.0)
    values = np.zeros_like(t)
    values[[777, -1]], values[50_000:60_000] = (5, -3), np.nan
    figure, (axes,) = new_figure()
    plot_series(axes, t, values, std=0.5, labels=r"$\broken{$")
    x, y = axes.lines[0].get_data()
    assert len(x) < 4000 and x[np.nanargmax(y)] == 777 and y[-1] == -3 and np.isnan(y).any()
    band = np.concatenate([path.vertices[:, 1] for path in axes.collections[0].get_paths()])
    assert (band.min(), band.max()) == (-4, 6)
    assert save_figure(tmp_path / "a.png", figure).read_bytes().startswith(b"\x89PNG")
    assert dict(dict.items(matplotlib.rcParams)) == settings


def test_mismatched_shapes_are_named():
    with pytest.raises(ValueError, match="one row per stamp"):
        plot_series(new_figure()[1][0], [0, 1], [1, 2, 3])
