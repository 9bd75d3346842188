from .fusion import Track as Track
from .fusion import track as track
from .model import MarkerModel as MarkerModel
