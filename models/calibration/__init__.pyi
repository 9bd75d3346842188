from .option import CalibratedReader as CalibratedReader
from .option import calibration_option as calibration_option
from .sensor import SensorModel as SensorModel
from .stored import Calibration as Calibration
