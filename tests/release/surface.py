"""Print the public surface of the fedlsq that this interpreter has, a line for each thing.

It uses public names alone, so that it runs on the release too. To record an addition:

    uv run python tests/release/surface.py > tests/release/surface.txt
"""

import dataclasses
import inspect
import json
import os
import re
import socket
import subprocess
import sys
import tempfile
import typing
import urllib.request
from contextlib import ExitStack
from importlib import import_module
from importlib.metadata import entry_points, metadata
from pathlib import Path

import typer.main

import fedlsq

COMMAND = [sys.executable, "-m", "fedlsq"]
STORED = Path(__file__).resolve().with_name("v1")
# Maps whose keys are the user's, not ours.
USER_KEYED = (
    *("site_rows", "runs", "sent.arrays", "asked.arrays", "dropped_by_column", "jobs.asked"),
    *("curves", "means", "std_errors", "intervals", "contrasts"),
)


def python():
    for module in (fedlsq, fedlsq.theory):
        for name in module.__all__:
            yield from _object(f"{module.__name__}.{name}", getattr(module, name))
    yield from (f"extra {name}" for name in metadata("fedlsq").get_all("Provides-Extra"))


def _object(name, value):
    yield name
    if inspect.isfunction(value):
        yield from _signature(name, value)
    elif inspect.isclass(value):
        is_error = issubclass(value, Exception)
        public = [base for base in value.__mro__[1:] if is_error or base.__name__ in fedlsq.__all__]
        yield from (f"{name} is a {base.__name__}" for base in public)
        if is_error:
            return
        yield from _signature(name, value)
        fields = (
            [field.name for field in dataclasses.fields(value)] if dataclasses.is_dataclass(value) else []
        )
        for member in {*fields, *dir(value)} - set(dir(tuple)):
            if not member.startswith("_"):
                found = getattr(value, member, None)
                yield from _object(f"{name}.{member}", getattr(found, "__func__", found))


def _signature(name, function):
    """The line of required parameters changes when one is added, which is a break too."""
    required = []
    for at, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind is parameter.VAR_KEYWORD:
            (choices,) = typing.get_args(parameter.annotation)
            yield from (f"{name}({key}=)" for key in choices.__annotations__)
            continue
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{name} takes {parameter.name} at {at}"
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            yield f"{name}({parameter.name}={parameter.default!r})"
    yield f"{name} requires ({', '.join(required)})"
    if inspect.iscoroutinefunction(function):
        yield f"{name} is awaitable"


def commands():
    (script,) = entry_points(group="console_scripts", name="fedlsq")
    module = {"fedlsq.__main__": "fedlsq.orchestrator.cli.main"}.get(script.module, script.module)
    root = typer.main.get_command(import_module(module).app)
    for name, command in {"": root, **root.commands}.items():
        name = f"fedlsq {name}".strip()
        yield name
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        yield from (f"{name} takes {each.metavar} at {at}" for at, each in enumerate(arguments))
        for option in (each for each in command.params if each not in arguments):
            for flag in option.opts:
                kind = "switch" if option.is_flag else "repeatable" if option.multiple else "value"
                yield f"{name} {flag}: {kind}"
                if not option.required:
                    yield f"{name} {flag} may be left out"
                if option.default not in (None, False) and not option.required:
                    yield f"{name} {flag} defaults to {option.default}"
                yield from (f"{name} {flag} accepts {word}" for word in _choices(option, command))
                if option.envvar:
                    yield f"{name} {flag} reads {option.envvar}"


def _choices(option, command):
    """From the help, since typer's versions keep them in different places."""
    usage, _ = option.get_help_record(typer.Context(command))
    listed = re.search(r"[\[<]([\w|]+\|\w+)[\]>]", usage)
    return listed[1].split("|") if listed and option.metavar is None else []


def _fields(value, path=""):
    if isinstance(value, list):
        for item in value:
            yield from _fields(item, path)
    elif isinstance(value, dict):
        for key, item in value.items():
            inner = f"{path}.{'*' if path.endswith(USER_KEYED) else key}".lstrip(".")
            yield inner
            yield from _fields(item, inner)


def _run(*words):
    return subprocess.run([*COMMAND, *map(str, words)], capture_output=True, text=True, check=True).stdout


def _lines(path):
    return [json.loads(line) for line in Path(path).read_text().splitlines()]


def _fit_with_a_monitor(stack):
    """Run real services, and give the address of the monitor's page."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{probe.getsockname()[1]}"

    def start(*words):
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True}
        process = stack.enter_context(subprocess.Popen([*COMMAND, *map(str, words)], **options))
        stack.callback(process.kill)
        return process

    monitor = start("monitor", "--connect", address, "--web", 0)
    job = ["--formula", "y ~ x + g", "--test", "x = 0", "--out", "model.json", "--log", "run.jsonl"]
    start("server", "--bind", address, "--agents", 1, "--linger", 60, *job)
    _run("agent", STORED / "table.csv", "--connect", address, "--audit", "audit.jsonl")
    return next(found[1] for line in monitor.stderr if (found := re.search(r"page stays at (\S+)", line)))


def outputs():
    with ExitStack() as stack:
        page = _fit_with_a_monitor(stack)
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        bodies = {route: opener.open(page + route[1:]).read().decode() for route in ("/", "/metrics")}
    yield from (f"route {route}" for route, body in bodies.items() if body)
    for name, labels in re.findall(r"(?m)^(\w+)(?:\{(.*)\})? ", bodies["/metrics"]):
        yield f"metric {name} {re.findall(r'([a-z]+)=', labels)}"
    _run("keygen", "north")
    matrix = [STORED / "sparse.npz", "--transport", "inline", "--json"]
    documents = {
        "solve": json.loads(_run("solve", *matrix)),
        "compare": json.loads(_run("compare", *matrix, "--methods", "cg")),
        "model": _lines("model.json"),
        "audit": _lines("audit.jsonl"),
        "key": json.loads(Path("north.key").read_text()),
    }
    if "audit" in _run("--help").split():
        documents["account"] = json.loads(_run("audit", "audit.jsonl", "--json"))
    if "validate" in _run("--help").split():
        for job, *words in [
            ("validate", "model.json"),
            ("margins", "model.json", "--of", "g"),
            ("survival", "Surv(abs(y)) ~ g"),
        ]:
            documents[job] = json.loads(_run(job, *words, STORED / "table.csv", "--json"))
    for name, document in [*documents.items(), *((f"{e['event']} event", e) for e in _lines("run.jsonl"))]:
        yield from (f"{name} has {field}" for field in _fields(document))


def reproduction():
    _run(
        "reproduce", Path(os.environ["FEDLSQ_DATA"], "matrices/bcsstm07.mtx"), "--out", ".", "--max-rounds", 2
    )
    yield from (f"reproduce has {field}" for field in _fields(_lines("results.json")))


SECTIONS = {section.__name__: section for section in (python, commands, outputs, reproduction)}

if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        if "FEDLSQ_DATA" in os.environ:
            os.environ["FEDLSQ_DATA"] = os.path.abspath(os.environ["FEDLSQ_DATA"])
        os.chdir(folder)
        for section in sys.argv[1:] or SECTIONS:
            print("\n".join(sorted({f"{section}: {line}" for line in SECTIONS[section]()})))
