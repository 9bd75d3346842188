"""`estimation hand`."""

import typer

app = typer.Typer(help="Track a hand from inertial sensors and one optical marker.")
