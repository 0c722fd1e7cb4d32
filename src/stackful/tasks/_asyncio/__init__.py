"""All that knows asyncio's tasks and futures."""
