"""`estimation mecanum`: its commands, the logs that they read, and what they write."""
