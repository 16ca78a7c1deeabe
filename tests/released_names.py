"""Prints the names that programs may rely on, one to a line.

At a release, add its output to `formats/released-names.txt`. No line is ever taken out of that.
"""

import dataclasses
import enum
import importlib
import inspect

import typer

from llrf_clients.cli.app import app
from llrf_emulator.config.declaration import SETTINGS
from llrf_ioc.pvs import DECLARED

# For each module, its public names. A module with none listed gives all that it defines.
PUBLIC = {
    "llrf_emulator": ["Block", "InputError", "LlrfError", "Station"],
    "llrf_emulator.block": ["Flag"],
    "llrf_emulator.design": [
        "closed_loop",
        "disturbance_responses",
        "forward_power_w",
        "frequencies_hz",
        "margins",
        "Margins",
        "open_loop",
        "operating_point",
        "plant",
    ],
    "llrf_emulator.loop": ["Loop", "Measured"],
    "llrf_emulator.frames": ["FrameKind", "Option", "Header", "Terms"],
    "llrf_emulator.physics": [],
    "llrf_emulator.config.drill": [],
    "llrf_clients": ["AsyncClient", "Client", "EpicsClient", "RunningService"],
    "llrf_clients.cocotb_driver": ["Driver"],
    "llrf_clients.linac": ["Linac", "Member", "read_linac", "trigger"],
    "llrf_clients.pytest_plugin": [],
}


def signature(name, function):
    yield name
    for place, parameter in enumerate(inspect.signature(function).parameters.values()):
        is_positional = parameter.kind <= parameter.POSITIONAL_OR_KEYWORD
        line = f"{name} {place if is_positional else '*'} {parameter.name}"
        yield line
        if parameter.default is not parameter.empty:
            yield f"{line} is optional"


def members(name, thing):
    if inspect.isfunction(thing):
        yield from signature(name, thing)
        return
    yield name
    if isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
    elif inspect.isclass(thing) and not issubclass(thing, Exception):
        if dataclasses.is_dataclass(thing):
            yield from (f"{name}.{field.name}" for field in dataclasses.fields(thing))
        for key, member in inspect.getmembers(thing):
            member = getattr(member, "__func__", member)
            if not key.startswith("_") or (key == "__init__" and inspect.isfunction(member)):
                yield from members(f"{name}.{key}", member)


def python_names():
    for path, names in PUBLIC.items():
        module = importlib.import_module(path)
        defined = [
            name
            for name, thing in vars(module).items()
            if name[0] != "_" and str(getattr(thing, "__module__", "")).startswith(path)
        ]
        for name in names or defined:
            yield from members(f"{path}.{name}", getattr(module, name))


def names():
    yield from python_names()
    for name, command in typer.main.get_command(app).commands.items():
        yield f"llrf-emu {name}"
        flags = [flag for option in command.params for flag in option.opts + option.secondary_opts]
        yield from (f"llrf-emu {name} {flag}" for flag in flags if flag.startswith("-"))
    for key, setting in SETTINGS.items():
        yield f"key {key}"
        yield from [f"key {key} is live"] * setting.live
        yield from (f"key {key} choice {n} {choice}" for n, choice in enumerate(setting.choices))
        yield from (f"key {key} field {field.key}" for field in setting.fields)
    yield from (f"pv {'CAVn:' * per_cavity}{name}" for name, per_cavity in DECLARED)


if __name__ == "__main__":
    print("\n".join(sorted(set(names()))))
