"""Finds what a sheet holds: its clock, sensors, units and signs."""
