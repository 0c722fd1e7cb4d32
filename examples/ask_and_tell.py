"""Turn an optimiser that calls you into one that you call. Needs SciPy."""

from contextlib import suppress

from scipy.optimize import minimize

from stackful import pull

with pull(lambda objective: minimize(objective, [0.0, 0.0]), item=tuple) as optimiser:
    with suppress(StopIteration):
        x, y = next(optimiser)  # ask
        while True:
            x, y = optimiser.send((x - 3) ** 2 + (y + 1) ** 2)  # tell, and ask again
    print("minimum at ({:.2f}, {:.2f})".format(*optimiser.result().x))
