"""The kernel of tasks."""
