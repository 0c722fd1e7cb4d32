"""Channels, locks and `select`: how tasks pass values and take turns."""
