"""Files whose reads and writes suspend: `chunks` for output, `Feeder` for input, and `pipe`."""
