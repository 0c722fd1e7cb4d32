"""Push values down a pipeline. Closing its head flushes every stage."""

from stackful import consumer, yield_


@consumer
def batch(size, downstream):
    held = []
    with downstream:
        try:
            while True:
                held.append(yield_())
                if len(held) == size:
                    downstream.send(held)
                    held = []
        except GeneratorExit:
            if held:
                downstream.send(held)


@consumer
def show():
    try:
        while True:
            print(yield_())
    finally:
        print("closed")


with batch(3, show()) as pipeline:
    for number in range(7):
        pipeline.send(number)
