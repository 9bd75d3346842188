"""Models, data, costs, manifolds, factors, statuses and results: what every estimator shares."""
