from .fitting import fit as fit
from .losses import mean_squared_error as mean_squared_error
from .storage import load_params as load_params
from .storage import save_params as save_params
from .tasks import Task as Task
from .tuned import Tuned as Tuned
from .tuning import tune as tune
