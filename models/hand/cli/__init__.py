"""The command `estimation hand`, and the files that it reads and writes."""
