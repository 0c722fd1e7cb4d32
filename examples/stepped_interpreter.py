"""A small interpreter that a debugger steps, from wherever its recursive evaluator has got to."""

import operator

from stackful import Coroutine, deep, yield_

OPERATORS = {"+": operator.add, "-": operator.sub, "=": operator.eq}


class Function:
    def __init__(self, parameter, body, names):
        self.parameter, self.body, self.names = parameter, body, names

    def __call__(self, argument):
        return evaluate(self.body, {**self.names, self.parameter: argument})


@deep
def evaluate(expression, names):
    match expression:
        case int():
            return expression
        case str():
            return names[expression]
        case ("if", test, then, otherwise):
            return evaluate(then if evaluate(test, names) else otherwise, names)
        case ("define", name, parameter, body, rest):
            names[name] = Function(parameter, body, names)
            return evaluate(rest, names)
        case ("break", inner):
            # The debugger sees the value, and answers with the one to go on with.
            return yield_((evaluate(inner, names), names["n"]))
        case (function, *arguments):
            return names[function](*(evaluate(argument, names) for argument in arguments))


SUM = ("if", ("=", "n", 0), ("break", 0), ("+", "n", ("sum", ("-", "n", 1))))
PROGRAM = ("define", "sum", "n", SUM, ("sum", 20_000))

with Coroutine(evaluate, PROGRAM, dict(OPERATORS)) as program:
    value, n = program.resume()
    print(f"stopped 20,000 calls down, where n is {n} and the value {value}")
    print("with 1 in its place, the sum is", program.resume(1))
