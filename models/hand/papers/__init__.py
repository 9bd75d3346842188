"""O-larnnithipong's own system, and the thesis's tasks."""
