"""The MAP trajectory, and what is built on it: samples, fixed lag and static least squares."""
