"""Tasks in a real process: threads, signals and fork."""
