"""What the user states: model, noise and constraints; reading and checking the file."""
