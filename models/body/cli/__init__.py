"""The command `estimation body`, and the files that it writes."""
