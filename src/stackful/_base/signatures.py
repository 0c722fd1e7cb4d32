"""Find out which arguments a callable takes, and make a function that takes the same."""

import functools
import os
import sys
from collections.abc import Callable
from types import BuiltinFunctionType, CodeType, FunctionType, MethodDescriptorType, MethodType
from typing import Any, Final, TypeAlias

from .body import CO_VARARGS, CO_VARKEYWORDS, NOTHING

Arity: TypeAlias = tuple[int, int]  # the least and the most positional arguments

_IMMUTABLE_TYPE: Final = 1 << 8
_PLACEHOLDER: Final = getattr(functools, "Placeholder", NOTHING)  # from Python 3.14
_GENERATED: Final = os.path.join(os.path.dirname(__file__), "<wrapper>")  # a file of this package

_written_in_c: dict[object, Arity] = {}  # a cache, for callables that cannot change


def arity(fn: Any, unwrap: bool) -> Arity:
    """Return how few and how many positional arguments `fn` takes.

    With `unwrap`, a decorated function counts as having the parameters of the one inside. The
    common kinds of callable avoid `inspect.signature`, which costs as much as a hundred calls.
    """
    kind = type(fn)
    if kind is FunctionType and not (unwrap and fn.__dict__):
        code = fn.__code__
        most = sys.maxsize if code.co_flags & CO_VARARGS else code.co_argcount
        return code.co_argcount - len(fn.__defaults__ or ()), most
    inner, bound = _called_by(fn) if kind is MethodType or not unwrap else (None, 0)
    if inner is not None:
        least, most = arity(inner, unwrap)
        return least - bound, max(most - bound, 0)
    if kind is BuiltinFunctionType:  # as a key, it would keep alive the object it is bound to
        key = fn.__text_signature__, fn.__self__ is None
    elif kind is MethodDescriptorType or (kind is type and fn.__flags__ & _IMMUTABLE_TYPE):
        key = fn
    else:
        return _from_signature(fn, unwrap)
    if key not in _written_in_c:
        _written_in_c[key] = _from_signature(fn, unwrap)
    return _written_in_c[key]


def _called_by(fn: Any) -> tuple[Any, int]:
    """Return what `fn` passes its arguments on to, if that is known, and how many it adds."""
    kind = type(fn)
    if kind is MethodType:
        return fn.__func__, 1
    if kind is type:
        plain = fn.__new__ is object.__new__ and type(fn.__init__) is FunctionType
        return fn.__init__ if plain else None, 1
    if kind.__call__ is functools.partial.__call__ and not fn.keywords:
        return fn.func, sum(arg is not _PLACEHOLDER for arg in fn.args)
    method = None if isinstance(fn, type) else fn.__call__
    return method if type(method) is MethodType else None, 0


def _from_signature(fn: Callable[..., Any], unwrap: bool) -> Arity:
    import inspect

    try:
        parameters = inspect.signature(fn, follow_wrapped=unwrap).parameters.values()
    except Exception:  # it has none, or it is a proxy that objects to being looked into
        return 0, sys.maxsize
    places = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
    variadic = any(p.kind is p.VAR_POSITIONAL for p in parameters)
    return sum(p.default is p.empty for p in places), sys.maxsize if variadic else len(places)


def with_parameters_of(fn: Callable[..., Any], body: str, /, **names: Any) -> FunctionType:
    """Make a function with the name and parameters of `fn`, from the source of its `body`.

    In the source, `{arguments}` passes on all the parameters, and `{defaults}` keeps them all for a
    lambda. `$name` is a variable that no parameter can hide, whose value may be among `names`.

    Unless `fn` has starred parameters itself, such a call takes no C stack and hides no reference
    from the cycle collector, as `fn(*args, **kwargs)` may.
    """
    model = fn if type(fn) is FunctionType else lambda *args, **kwargs: None
    code = model.__code__
    stars = code.co_flags & (CO_VARARGS | CO_VARKEYWORDS)
    parameters = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount + stars.bit_count()]
    made = _compile(body, parameters, code.co_posonlyargcount, code.co_argcount, stars)
    name = str(getattr(fn, "__name__", type(fn).__name__))
    made = made.replace(co_name=name, co_qualname=str(getattr(fn, "__qualname__", name)))
    variables = {f"_stackful_{key}": value for key, value in names.items()}
    function = FunctionType(made, variables, argdefs=model.__defaults__)
    function.__kwdefaults__ = model.__kwdefaults__
    return function


@functools.cache
def _compile(body: str, names: tuple[str, ...], only: int, places: int, stars: int) -> CodeType:
    """Compile `body` as a function whose parameters are `names`, in the order of `co_varnames`.

    The first `places` are positional, and the first `only` of those take no keyword. `stars` has
    the code flags that tell whether `*args` and `**kwargs` come last.
    """
    keywords = list(names[places:])
    last = [f"**{keywords.pop()}"] if stars & CO_VARKEYWORDS else []
    rest = [f"*{keywords.pop()}"] if stars & CO_VARARGS else []
    parameters = [*names[:places], *rest, *keywords, *last]
    if keywords and not rest:
        parameters.insert(places, "*")
    if only:
        parameters.insert(only, "/")
    arguments = [*names[:places], *rest, *(f"{key}={key}" for key in keywords), *last]
    body = body.replace("$", "_stackful_").format(
        arguments=", ".join(arguments), defaults=", ".join(f"{name}={name}" for name in names)
    )
    module = compile(f"def _({', '.join(parameters)}): {body}", _GENERATED, "exec")
    return next(each for each in module.co_consts if isinstance(each, CodeType))
