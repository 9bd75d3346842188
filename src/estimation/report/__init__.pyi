from .figures import new_figure as new_figure
from .figures import plot_series as plot_series
from .figures import save_figure as save_figure
from .page import Report as Report
