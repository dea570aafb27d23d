"""Programs written against a release keep working: every listed name and argument is still there.

In the list, `1:data` may be passed by that position or by name, and `seed=` has a default.
`python -m tests.zoo.test_public_api` adds new ones, and takes none away.
"""

import inspect
import re
import types
from pathlib import Path

import zoo
from zoo import cli
from zoo.inference.engines import ENGINES, engine_class

LIST = Path(__file__).with_name("public_api.txt")


def _arguments(name, function, skip=0):
    for position, argument in enumerate(list(inspect.signature(function).parameters.values())[skip:]):
        place = f"{position}:" if argument.kind is argument.POSITIONAL_OR_KEYWORD else ""
        stars = {argument.VAR_POSITIONAL: "*", argument.VAR_KEYWORD: "**"}.get(argument.kind, "")
        yield f"{name}({place}{stars}{argument.name}{'' if argument.default is argument.empty else '='})"


def _promises(name, value):
    yield name
    if isinstance(value, types.ModuleType):
        for member in value.__all__:
            yield from _promises(f"{name}.{member}", getattr(value, member))
    elif inspect.isfunction(value):
        yield from _arguments(name, value)
    elif isinstance(value, type) and not issubclass(value, Warning):
        if issubclass(value, zoo.Model):
            yield from (f"{name}({position}:{field}=)" for position, field in enumerate(value._fields))
        else:
            yield from _arguments(name, value)
        for member in vars(value) if issubclass(value, zoo.Model | zoo.OnlineFilter) else ():
            if not member.startswith("_") and not (value is not zoo.Model and hasattr(zoo.Model, member)):
                found = getattr(value, member)
                if not isinstance(found, zoo.Param | zoo.Setting):
                    yield from _promises(f"{name}.{member}", found if callable(found) else None)


def _flags():
    for command in (name for name in cli.app if not name.startswith("-")):
        yield f"$ zoo {command}"
        arguments = cli.app[command].assemble_argument_collection()
        yield from (f"$ zoo {command} {flag}" for each in arguments for flag in each.names if flag.startswith("-"))


def offered():
    options = [line for name in ENGINES for line in _arguments(f"method={name}", engine_class(name), skip=1)]
    return {
        *_promises("zoo", zoo),
        *(f"method={name}" for name in ENGINES),
        *(re.sub(r"\d+:", "", o) for o in options),
        *_flags(),
    }


def listed():
    found = set()
    for name, _, arguments in (line.partition("(") for line in LIST.read_text().splitlines()):
        found |= {name, *(f"{name}({argument})" for argument in arguments[:-1].split(", ") if argument)}
    return found


def test_all_that_was_offered_still_is():
    assert listed() - offered() == set()


def test_nothing_is_offered_by_accident():
    assert offered() - listed() == set()


def test_editors_see_every_name():
    assert set(re.findall(r" as (\w+)", Path(zoo.__file__).with_suffix(".pyi").read_text())) == set(zoo.__all__)


if __name__ == "__main__":
    grouped = {}
    for promise in sorted(listed() | offered(), key=lambda text: re.sub(r"\((\d):", r"(0\1:", text)):
        name, _, argument = promise.partition("(")
        grouped.setdefault(name, []).extend([argument[:-1]] * bool(argument))
    LIST.write_text(
        "".join(f"{name}({', '.join(rest)})\n" if rest else f"{name}\n" for name, rest in sorted(grouped.items()))
    )
