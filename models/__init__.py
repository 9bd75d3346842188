"""The inertial model families. Each uses only the public API of the framework."""
