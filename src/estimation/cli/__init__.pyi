from .batch import for_each_file as for_each_file
from .batch import output_paths as output_paths
from .messages import note as note
from .options import Reader as Reader
from .options import reader_options as reader_options
