"""Generators, and what turns callbacks and files into them."""
