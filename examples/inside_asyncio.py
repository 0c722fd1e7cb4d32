"""Plain, synchronous-looking code inside an asyncio program."""

import asyncio

from stackful import Generator, aio, tasks, yield_

PRICES = {"tea": 3, "cake": 5}


async def fetch_price(name):
    await asyncio.sleep(0.01)
    return PRICES[name]


def price(name):
    return tasks.await_(fetch_price(name))


def lines(order):
    for name in order:
        yield_(f"{name}: {price(name)}")


async def main():
    print("dearest:", await aio.call(lambda: max(PRICES, key=price)))
    async for line in aio.iterate(Generator(lines, PRICES)):
        print(line)


asyncio.run(main())
