"""A chain of filters, one for each prime. Cancelling the last one unwinds them all."""

from itertools import count

from stackful.go import coro_new

unwound = []


def counter(_, yield_):
    try:
        for n in count(2):
            yield_(n)
    finally:
        unwound.append("counter")


def sift(prime, upstream, cancel_upstream):
    def stage(_, yield_):
        try:
            while True:
                n, _ = upstream()
                if n % prime:
                    yield_(n)
        finally:
            cancel_upstream()
            unwound.append(prime)

    return coro_new(stage)


resume, cancel = coro_new(counter)
primes = [resume()[0]]
while len(primes) < 8:
    resume, cancel = sift(primes[-1], resume, cancel)
    primes.append(resume()[0])
cancel()
print("primes:", *primes)
print("unwound:", *unwound)
