from .consistency import ChiSquare as ChiSquare
from .consistency import Whiteness as Whiteness
from .consistency import coverage as coverage
from .consistency import errors as errors
from .consistency import nees as nees
from .consistency import nis as nis
from .consistency import outliers as outliers
from .consistency import whiteness as whiteness
