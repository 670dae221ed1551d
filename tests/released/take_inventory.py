"""Lists what commit 0159a20 made public, by inspecting its code, and what the program got from it.

It wrote inventory.json, which stands for that release. Run it again only when the program gains a case:

    git worktree add ../released 0159a20
    PYTHONPATH=../released python tests/released/take_inventory.py
"""

import dataclasses
import inspect
import json
import subprocess
import sys
import tempfile
import typing
from importlib import import_module
from pathlib import Path

import typer.main
from pydantic import BaseModel

import mcengine as mc

HERE = Path(__file__).resolve().parent


def parameters(function):
    """Each as [name, kind], and then its default's repr if it has one."""
    return [
        [one.name, one.kind.name.lower(), *([] if one.default is one.empty else [repr(one.default)])]
        for one in inspect.signature(function).parameters.values()
        if one.name != "self"
    ]


def python_names():
    calls, attributes, exceptions = {}, {}, {}
    for name in mc.__all__:
        found = getattr(mc, name)
        if isinstance(found, type) and issubclass(found, Exception):
            exceptions[name] = found.__base__.__name__
            continue
        calls[name] = parameters(found)
        if isinstance(found, type):
            members = {one: getattr(found, one) for one in dir(found) if not one.startswith("_")}
            calls |= {f"{name}.{one}": parameters(member) for one, member in members.items() if callable(member)}
            plain = {one for one, member in members.items() if not callable(member)}
            attributes[name] = sorted(plain | {field.name for field in dataclasses.fields(found)})
    return {"calls": calls, "attributes": attributes, "exceptions": exceptions}


def flags():
    from mcengine.cli import app

    program = typer.main.get_command(app)
    return {
        name: [flag for one in command.params for flag in one.opts if flag.startswith("--")]
        for name, command in {"": program, **program.commands}.items()
    }


def keys_of(key, annotation):
    """Dotted keys, and KEY=VALUE for each word that a key may be. A * stands for a name of the user's own."""
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        for name, field in annotation.model_fields.items():
            inner = key + name if key.endswith(":") else f"{key}.{name}"
            yield from (inner, *keys_of(inner, field.annotation))
    elif typing.get_origin(annotation) is typing.Literal:
        yield from (f"{key}={word}" for word in typing.get_args(annotation) if isinstance(word, str))
    else:
        for argument in typing.get_args(annotation):
            yield from keys_of(key + ".*" * (typing.get_origin(annotation) is dict), argument)


def scenario_keys():
    from mcengine.estimators.registry import NAMES
    from mcengine.models.registry import KINDS, model_class
    from mcengine.studies import contenders, registry
    from mcengine.tables.source import TableSource

    for study in registry.KINDS:
        yield from keys_of(f"{study}:", import_module(f"mcengine.studies.{study}.scenario").Scenario)
    yield from keys_of("*:*", TableSource)
    yield from keys_of("*:estimators", contenders.EstimatorTable)
    yield from (f"*:estimators={name}" for name in NAMES)
    yield "*:models.*.kind"
    for kind in KINDS:
        yield from (f"*:models.{kind}.{field.name}" for field in dataclasses.fields(model_class(kind)))


def write(inventory):
    """An entry a line."""
    sections = []
    for section, entries in inventory.items():
        lines = ",\n".join(f"  {json.dumps(name)}: {json.dumps(entry)}" for name, entry in entries.items())
        sections.append(f"{json.dumps(section)}: {{\n{lines}\n}}")
    (HERE / "inventory.json").write_text("{\n" + ",\n".join(sections) + "\n}\n", encoding="utf-8")


if __name__ == "__main__":
    if "export" in mc.__all__:
        sys.exit(f"{mc.__file__} is not the released code. Set PYTHONPATH.")
    from mcengine.studies.loading import bundled

    keys = {}
    for pattern in dict.fromkeys(scenario_keys()):
        keys.setdefault(pattern.partition(":")[0], []).append(pattern.partition(":")[2])
    inventory = python_names() | {"flags": flags(), "keys": keys, "examples": {"names": list(bundled())}}
    write(inventory)
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run([sys.executable, HERE / "program.py", folder], check=True)
        write(inventory | {"results": json.loads(Path(folder, "record.json").read_text())["results"]})
