"""Read a plan's file, and find every mistake in it before any job runs."""

import codecs
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path, PureWindowsPath

from fedlsq.orchestrator.cli.options.files import check_not_inputs
from fedlsq.orchestrator.cli.plans.commands import plan_commands, read_command
from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.saved_model import with_model
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.plans.folder import OWN_NAMES, REPORT
from fedlsq.orchestrator.plans.plan import AnalysisPlan, PlanError, PlanHeading, PlanLine
from fedlsq.orchestrator.results.model import Model
from fedlsq.shards.jobs.catalogue import job_names
from fedlsq.shards.jobs.fit import FitSpec
from fedlsq.shards.jobs.saved_model import SavedModelSpec
from fedlsq.shards.locations import without_passwords
from fedlsq.shards.names import column_key, nearest, quoted, trimmed
from fedlsq.shards.opening import reading
from fedlsq.solvers.errors import InputError

_MOST_BYTES = 2**20
_MOST_MISTAKES_SHOWN = 20
_LINE_END = re.compile(r"\r\n|\r|\n")
# As in Markdown, a heading may have several marks, and may end with them too.
_HEADING_MARKS = re.compile(r"^#+|\s#+$")
_LONGEST_NAME_BYTES = 200


def read_plan(path: Path, out: Path, tables: Sequence[str] | None = None) -> AnalysisPlan:
    """Read a plan that is to run on `tables`, or with None in a study, and to write into the folder `out`.

    Raises PlanError with a line for each mistake.
    """
    lines: list[PlanLine] = []
    headings: list[PlanHeading] = []
    mistakes: list[str] = []
    for number, text in enumerate(_text_lines(path), 1):
        # Files that were joined may have a byte-order mark at the start of any line.
        text = text.lstrip("\ufeff").strip()
        if text.startswith("#"):
            if title := trimmed(_HEADING_MARKS.sub("", text)):
                headings.append(PlanHeading(number, title))
        elif text:
            line, problems = read_command(text, number, len(lines) + 1)
            if not problems:
                line, problems = _with_its_model(line, lines, path.parent)
            if not problems:
                problems = _problems_in_place(line, lines, out, [str(path), *(tables or ())])
            if not problems and tables is not None:
                problems = _problems_on_tables(line)
            mistakes += [f"{path}, line {number}: {problem}" for problem in problems]
            # A line with a mistake stays, so that those which read its result are not blamed as well.
            lines.append(line)
    if len(lines) > 1 and not any(line.command.startswith(("fedlsq", *plan_commands())) for line in lines):
        raise PlanError(f"{path} has no line that starts with a command: the plan comes before the tables")
    if mistakes:
        raise _error(mistakes)
    if not lines:
        raise PlanError(f'{path} has no commands: write one on each line, such as fit "y ~ x"')
    check_not_inputs(f"{REPORT} in --out", out / REPORT, [str(path), *(tables or ())])
    return AnalysisPlan(path, lines, headings)


def _error(mistakes: list[str]) -> PlanError:
    shown = [without_passwords(" ".join(each.split("\n"))) for each in mistakes[:_MOST_MISTAKES_SHOWN]]
    if len(mistakes) > len(shown):
        shown.append(f"and {len(mistakes) - len(shown):,} more mistakes")
    return PlanError("\n".join(shown))


def _text_lines(path: Path) -> list[str]:
    """The file's lines, whichever system's editor saved it."""
    with reading(path, "plan"), path.open("rb") as stream:
        content = stream.read(_MOST_BYTES + 1)
    is_utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    if len(content) > _MOST_BYTES or (b"\0" in content and not is_utf16):
        raise PlanError(
            f"{path} is not a plan, which is a short file of plain text and comes before the tables"
        )
    encoding = "utf-16" if is_utf16 else "utf-8"
    try:
        return _LINE_END.split(content.decode(encoding))
    except UnicodeDecodeError as error:
        number = len(_LINE_END.split(content[: error.start].decode(encoding, errors="replace")))
        raise PlanError(f"{path}, line {number}: the text is not UTF-8: save the plan as UTF-8") from None


def _with_its_model(line: PlanLine, earlier: list[PlanLine], folder: Path) -> tuple[PlanLine, list[str]]:
    """Tell a job on a saved model which model that is: one that an earlier line fits, or else a file."""
    if not isinstance(line.spec, SavedModelSpec):
        return line, []
    [name] = line.reads
    saver = next((each for each in earlier if each.saves == name), None)
    try:
        if saver is None and (folder / name).is_file():
            spec = with_model(line.spec, Model.load(folder / name))
            make_job(spec, Setting())
            return replace(line, spec=spec, reads=()), []
        if saver is not None and isinstance(saver.spec, FitSpec):
            spec = line.spec.for_model_of(saver.spec)
            spec.check_choices()
            return replace(line, spec=spec), []
    except InputError as error:
        return line, [str(error)]
    return line, []


def _problems_in_place(line: PlanLine, earlier: list[PlanLine], out: Path, inputs: list[str]) -> list[str]:
    """What is wrong with the names that a line reads and saves, given the lines before it."""
    savers = {each.saves: each for each in earlier if each.saves is not None}
    problems = []
    for name in line.reads:
        if name not in savers:
            hint = "".join(f": did you mean {quoted(near)}?" for near in nearest(name, savers))
            problems.append(f"no earlier line saves {quoted(name)} with --out{hint}")
        elif not _saves_model(savers[name]):
            problems.append(f"{quoted(name)}, which line {savers[name].number} saves, is not a model")
    if line.saves is not None:
        try:
            _check_name(line.saves, savers)
            check_not_inputs(f"--out {line.saves}", out / line.saves, inputs)
        except InputError as error:
            problems.append(str(error))
    return problems


def _saves_model(line: PlanLine) -> bool:
    return line.kind == "fit" and not getattr(line.spec, "check", False)


def _check_name(name: str, savers: dict[str, PlanLine]) -> None:
    """Raise an error unless `name` is a file of its own in the run's folder, on any system."""
    is_plain = PureWindowsPath(name).name == name and name.isprintable() and name.strip(". ")
    if not is_plain or len(name.encode()) > _LONGEST_NAME_BYTES:
        raise InputError(
            f"--out {quoted(name)} must be a plain file name such as model.json: it goes in the run's folder"
        )
    # Some file systems take names that differ in case for the same.
    if column_key(name) in OWN_NAMES:
        raise InputError(f"--out {quoted(name)} is a name that the run needs for itself: choose another")
    for other, line in savers.items():
        if column_key(other) == column_key(name):
            raise InputError(f"line {line.number} already saves {quoted(other)}: choose another --out")


def _problems_on_tables(line: PlanLine) -> list[str]:
    if line.kind in job_names(needs_table=False):
        return [f"{line.kind} works on matrices, so a plan can hold it only in a study, with --connect"]
    if line.spec is not None and line.spec.sites:
        return ["--sites is for a study, with --connect"]
    return []
