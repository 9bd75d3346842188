"""`estimation compare`, and its report."""
