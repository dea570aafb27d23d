"""Models and values from the text of a command line. The text is parsed, never evaluated."""

from __future__ import annotations

import ast
import importlib.util
import sys
from pathlib import Path
from typing import Any

import zoo
from zoo.data.axes import unknown


def _zoo_class(name: str) -> Any:
    by_name = {known.lower(): known for known in zoo.models.__all__ if is_model_class(getattr(zoo.models, known))}
    if name.lower() not in by_name:
        raise ValueError(f"{unknown('model', name, sorted(by_name.values()))} Your own is file.py:Class.")
    return getattr(zoo.models, by_name[name.lower()])


def is_model_class(value: Any) -> bool:
    return isinstance(value, type) and issubclass(value, zoo.Model)


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name):
        return _build(_zoo_class(node.func.id), node)
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise ValueError(f"{ast.unparse(node)!r} is not a number, a list or a model") from None


def _build(kind: Any, call: ast.expr) -> Any:
    if not isinstance(call, ast.Call):
        return kind()
    return kind(*map(_value, call.args), **{str(word.arg): _value(word.value) for word in call.keywords})


def assignments(texts: list[str] | None) -> dict[str, Any]:
    """`name=value` pairs. A value that is a bare word stays text."""
    values = {}
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{text!r} must have the form name=value")
        try:
            node = ast.parse(value.strip(), mode="eval").body
        except SyntaxError:
            raise ValueError(f"the value in {text!r} is not a number, a list or a word") from None
        values[name.strip()] = node.id if isinstance(node, ast.Name) else _value(node)
    return values


def _from_file(path: Path, name: str) -> Any:
    path.open().close()
    spec = importlib.util.spec_from_file_location(f"_user_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    sys.path.append(str(path.parent))
    try:
        spec.loader.exec_module(module)
    except Exception as error:
        raise ValueError(f"{path} could not be run: {type(error).__name__}: {error}") from error
    found = {key: v for key, v in vars(module).items() if isinstance(v, zoo.Model) or is_model_class(v)}
    if name not in found:
        raise ValueError(f"{path}: {unknown('model', name, found)}")
    return found[name]


def load_model(text: str, settings: list[str] | None = None) -> Any:
    """`Name`, `Name(rho=0.9)` or `file.py:Name`, with `settings` applied."""
    file, marker, call = text.rpartition(".py:")
    try:
        node = ast.parse(call.strip(), mode="eval").body
    except SyntaxError:
        node = ast.Constant(None)
    head = node.func if isinstance(node, ast.Call) else node
    if not isinstance(head, ast.Name):
        raise ValueError(f"{text!r} is not a model: write Name, 'Name(rho=0.9)' or file.py:Name")
    found = _from_file(Path(f"{file}.py"), head.id) if marker else _zoo_class(head.id)
    changes = assignments(settings)
    if isinstance(node, ast.Call):
        if not is_model_class(found):
            raise ValueError(f"{head.id} is a model and not a class; change its values with --set")
        found = _build(found, node)
    return found(**changes) if is_model_class(found) else found.replace(**changes)
