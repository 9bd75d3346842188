"""Opens files, folders and Python objects as sheets of named columns."""
