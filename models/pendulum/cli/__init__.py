"""The command `estimation pendulum`."""
