from .api import estimate as estimate
from .model import StrapdownModel as StrapdownModel
from .result import Estimate as Estimate
from .simulation import Simulation as Simulation
from .simulation import simulate as simulate
