"""Running Stan, on either engine: for the classical models, and for a user's own program."""
