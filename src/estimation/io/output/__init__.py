"""Writes tables and documents atomically, and reads documents and configs back."""
