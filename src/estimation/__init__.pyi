from . import io as io
