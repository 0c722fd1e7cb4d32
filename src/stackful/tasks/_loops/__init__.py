"""Who gives the engine its turns."""
