"""`@deep`: recursion that continues on further stacks of the same fiber."""
