from .model import MarkerModel as MarkerModel
