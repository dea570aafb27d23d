"""Pages that mkdocs fills in from the code: the models, and the tables of the papers' results."""

import inspect
import re
import sys
from pathlib import Path
from typing import Any

import zoo
from zoo.spec.describe import describe_value


def _model(kind: Any) -> str:
    lines = [f"## {kind.__name__}", "", inspect.cleandoc(kind.__doc__), ""]
    try:
        defaults = {name: f"`{describe_value(getattr(kind(), name))}`" for name in kind._fields}
    except ValueError:
        defaults = dict.fromkeys(kind._fields, "")
    lines += ["| field | kind | default |", "|---|---|---|"]
    for name, field in kind._fields.items():
        lines.append(f"| `{name}` | {'parameter' if isinstance(field, zoo.Param) else 'setting'} | {defaults[name]} |")
    source = inspect.getsource(kind).replace(f'"""{kind.__doc__}"""', "")
    shown = "\n".join(f"    {line}" for line in re.sub(r":\n\s*\n", ":\n", source, count=1).splitlines())
    return "\n".join([*lines, "", f'??? note "Source"\n\n    ```python\n{shown}\n    ```', ""])


def _families() -> dict[str, list[Any]]:
    families: dict[str, list[Any]] = {}
    for kind in (getattr(zoo.models, name) for name in zoo.models.__all__):
        if isinstance(kind, type) and issubclass(kind, zoo.Model):
            families.setdefault(kind.__module__, []).append(kind)
    return families


def on_files(files: Any, config: Any) -> Any:
    from mkdocs.structure.files import File

    for kinds in _families().values():
        for kind in kinds:
            files.append(File.generated(config, f"models/{kind.__name__}.md", content=_model(kind).removeprefix("#")))
    return files


def on_page_markdown(markdown: str, page: Any, config: Any, files: Any) -> str:
    if page.file.src_uri == "models.md":
        for module, kinds in _families().items():
            markdown += f"\n## {module.rpartition('.')[2].replace('_', ' ').capitalize()}\n\n"
            markdown += f"{inspect.getdoc(sys.modules[module])}\n\n"
            for kind in kinds:
                markdown += f"- [`{kind.__name__}`](models/{kind.__name__}.md): {kind.__doc__.splitlines()[0]}\n"
    if page.file.src_uri == "papers.md":
        for path in sorted(Path(config.docs_dir, "papers").glob("*.md")):
            markdown += f"- [{path.read_text().splitlines()[0].lstrip('# ')}](papers/{path.name})\n"
    if page.file.src_uri == "api.md":
        for name in zoo.__all__:
            value = getattr(zoo, name)
            members = {f"{name}.{member}": getattr(value, member) for member in getattr(value, "__all__", ())}
            for shown, item in ({} if name == "models" else members or {name: value}).items():
                target = f"{item.__module__}.{item.__qualname__}"
                markdown += f"\n::: {target}\n    options:\n      heading: zoo.{shown}\n      toc_label: {shown}\n"
    return markdown
