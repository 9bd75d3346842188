"""Delimited text as a sheet: its encoding, layout and rows."""
