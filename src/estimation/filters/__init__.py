"""Causal estimators. Each is an `init` and a `step`, which drive batch and stream alike."""
