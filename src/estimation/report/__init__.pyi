from .figures import new_figure as new_figure
from .figures import plot_series as plot_series
from .figures import save_figure as save_figure
from .live import LiveView as LiveView
from .page import Report as Report
from .replay import replay_html as replay_html
from .replay import write_replay as write_replay
