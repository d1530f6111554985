"""`fedlsq.validate` and `fedlsq.margins`, which apply a fitted model to tables on this machine."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias, Unpack, overload

from fedlsq.orchestrator.jobs.catalogue import make_job
from fedlsq.orchestrator.jobs.saved_model import with_model
from fedlsq.orchestrator.jobs.setting import Setting
from fedlsq.orchestrator.local.run import LocalSettings, run_local
from fedlsq.orchestrator.local.table_sites import given_tables
from fedlsq.orchestrator.results.applied.margins import Margins
from fedlsq.orchestrator.results.applied.validation import Validation
from fedlsq.orchestrator.results.check import Check
from fedlsq.orchestrator.results.model import Model
from fedlsq.reading import ReadingKeywords, Tables, take_table_options
from fedlsq.returning import with_warnings_issued
from fedlsq.shards.jobs.margins import MarginsSpec
from fedlsq.shards.jobs.saved_model import M
from fedlsq.shards.jobs.validate import ValidateSpec
from fedlsq.solvers.errors import InputError

ModelOrFile: TypeAlias = Model | str | os.PathLike[str]
Values: TypeAlias = Sequence[float | str]


@overload
def validate(
    model: ModelOrFile,
    tables: Tables,
    *,
    subset: str | None = ...,
    transport: str = ...,
    check: Literal[False] = ...,
    **reading: Unpack[ReadingKeywords],
) -> Validation: ...


@overload
def validate(
    model: ModelOrFile,
    tables: Tables,
    *,
    subset: str | None = ...,
    transport: str = ...,
    check: Literal[True],
    **reading: Unpack[ReadingKeywords],
) -> Check: ...


def validate(
    model: ModelOrFile,
    tables: Tables,
    *,
    subset: str | None = None,
    transport: str = "inline",
    check: bool = False,
    **reading: Unpack[ReadingKeywords],
) -> Validation | Check:
    """Judge a model's predictions on the rows of all the tables, which need not be those of its fit.

    Args:
        model: What `fit` returned, or the file that it was saved to.
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
        subset: A condition on the rows, in place of the model's own. "TRUE" takes all rows.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        check: Whether to take no sums, and only list the terms, each site's rows and every refusal.
        **reading: How the tables are read. `ReadingKeywords` explains the keywords.

    Returns:
        A Validation, with the figures that suit the kind of model. With `check`, a Check.

    Raises:
        InputError: A table or an option is wrong, or the rows do not suit the model.
        FederationError: An agent's process was lost.
    """
    choices = {"subset": subset, "check": check, **reading}
    outcome: Validation | Check = _run(ValidateSpec, model, tables, transport, choices)
    return with_warnings_issued(outcome)


@overload
def margins(
    model: ModelOrFile,
    tables: Tables,
    *,
    of: str,
    values: Values = ...,
    subset: str | None = ...,
    transport: str = ...,
    check: Literal[False] = ...,
    **reading: Unpack[ReadingKeywords],
) -> Margins: ...


@overload
def margins(
    model: ModelOrFile,
    tables: Tables,
    *,
    of: str,
    values: Values = ...,
    subset: str | None = ...,
    transport: str = ...,
    check: Literal[True],
    **reading: Unpack[ReadingKeywords],
) -> Check: ...


def margins(
    model: ModelOrFile,
    tables: Tables,
    *,
    of: str,
    values: Values = (),
    subset: str | None = None,
    transport: str = "inline",
    check: bool = False,
    **reading: Unpack[ReadingKeywords],
) -> Margins | Check:
    """Average a model's predictions over the rows of all the tables, with one column set to each value.

    Args:
        model: What `fit` returned, or the file that it was saved to.
        tables: One DataFrame, path or database's URL for each site, as a list or as a dict by name.
        of: The column to set.
        values: What to set it to. The others are compared with the first. By default, its levels, or 0 and 1.
        subset: A condition on the rows, in place of the model's own. "TRUE" takes all rows.
        transport: "inline" works in this process; "tcp" starts one agent process for each site.
        check: Whether to take no sums, and only list the terms, each site's rows and every refusal.
        **reading: How the tables are read. `ReadingKeywords` explains the keywords.

    Returns:
        Margins, with the means and their differences and ratios. With `check`, a Check.

    Raises:
        InputError: A table or an option is wrong, or the rows do not suit the model.
        FederationError: An agent's process was lost.
    """
    choices = {"column": of, "values": values, "subset": subset, "check": check, **reading}
    outcome: Margins | Check = _run(MarginsSpec, model, tables, transport, choices)
    return with_warnings_issued(outcome)


def spec_for_model(spec_type: type[M], model: ModelOrFile, choices: Mapping[str, Any]) -> M:
    """Make the spec of a job on a model, which may be given as its file."""
    if isinstance(model, str | os.PathLike):
        model = Model.load(model)
    if not isinstance(model, Model):
        raise InputError(f"the model must be what fit returned, or its file, not {type(model).__name__}")
    return with_model(spec_type.of(choices), model)


def _run(
    spec_type: type[M], model: ModelOrFile, tables: Tables, transport: str, choices: dict[str, Any]
) -> Any:
    table_options = take_table_options(choices)
    job = make_job(spec_for_model(spec_type, model, choices), Setting())
    return run_local(job, given_tables(tables, table_options, transport), LocalSettings(transport=transport))
