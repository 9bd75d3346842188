"""The commands `estimation orient` and `estimation demo`."""
