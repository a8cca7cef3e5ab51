"""Studies of a problem, findings of a recording, and models fitted to data."""
