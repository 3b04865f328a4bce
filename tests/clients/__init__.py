"""Real clients with their default settings, on a store that is being rescaled."""
