"""Causal estimators. Each is an `_init` and a `_step`, which drive batch and stream alike."""
