"""What one job of a study lets the server ask of a site, and the same in words for its operator."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

from fedlsq.messages.masked import NEW_KEY, PEERS, PLAN, TRAITS
from fedlsq.messages.study import DescribeSpec, FitSpec, JobNote, SolveSpec
from fedlsq.messages.text import name_some
from fedlsq.shards.names import column_key
from fedlsq.shards.survey import FINAL
from fedlsq.solvers.errors import InputError
from fedlsq.solvers.exchange import Request, Survey
from fedlsq.solvers.models.linear import cov_type_named, score_operation
from fedlsq.solvers.probes.sparse_factor import PATTERN, PLACES
from fedlsq.solvers.sums.cells import CELL_OPERATIONS
from fedlsq.solvers.sums.operations import GRAM_OPERATIONS, ROW_SPACE_OPERATIONS

if TYPE_CHECKING:
    from fedlsq.shards.formulas.formula import Formula

_QUESTIONS: dict[str, list[str | None]] = {
    "solve": [None],
    "fit": ["names", "kinds", "levels"],
    "describe": ["columns", "withheld", "levels"],
}


class Mandate:
    def __init__(self, note: JobNote, visible: Sequence[str]) -> None:
        self._note, self._spec, self._visible = note, note.spec, visible
        self._approved: set[str] = set()

    @cached_property
    def _formula(self) -> "Formula":
        from fedlsq.shards.formulas.formula import Formula

        spec = self._spec
        assert isinstance(spec, FitSpec)
        shaping = {"weights", "site_effects", "subset", "family", "link", "cluster"}
        formula = Formula(spec.formula, **spec.model_dump(include=shaping))
        return formula.with_names(self._visible)

    @property
    def _learns(self) -> bool:
        return not all(each.is_ready for each in self._formula.expressions)

    @property
    def _may_see_pattern(self) -> bool:
        return isinstance(self._spec, SolveSpec) and self._spec.method in ("auto", "ipg-sparse")

    @property
    def columns(self) -> list[str]:
        match self._spec:
            case FitSpec():
                return self._formula.columns()
            case DescribeSpec(columns=names, by=by):
                return list(dict.fromkeys([*(names or self._visible), *([] if by is None else [by])]))
        return []

    def check(self, query: Request | Survey) -> None:
        if not (self._allows_sum(query) if isinstance(query, Request) else self._allows_question(query)):
            raise InputError(f"the server asked for something that is no part of job {self._note.id}")

    def words(self) -> str:
        spec, note, columns = self._spec, self._note, name_some(self.columns, 200)
        if isinstance(spec, DescribeSpec):
            groups = "" if spec.by is None else f", for all rows and for each value of {spec.by}"
            counts = (
                f"which of the columns {columns} are here, their kinds and levels, "
                "and how many values are missing"
            )
            sums = f"counts of each level, and means, standard deviations and counts below thresholds{groups}"
        elif isinstance(spec, FitSpec):
            counts = f"the kinds and levels of the columns {columns}, and how many rows are used and dropped"
            sums = (
                ""
                if spec.check
                else "the sums of the model's terms and response, and of their products in pairs"
            )
            if sums and self._learns:
                sums += ", with the means, spreads and counts below thresholds that set its scales and knots"
            if sums and self._formula.family is not None:
                sums += ", in several rounds with the rows weighted by the fit so far"
            if sums and self._formula.family == "cox":
                sums += ", over those at risk, with no event time"
            if sums and self._formula.is_mixed:
                sums += ", and of the groups' means, which can show those means"
            if sums and (cov_type_named(spec.cov) != "nonrobust" or self._formula.has_role("cluster")):
                sums += ", also weighted by the residuals"
        else:
            counts, sums = (
                "the numbers of rows and columns",
                "the sums of the products of the columns, in pairs",
            )
            counts += ", and if they are sparse which columns share a row" * self._may_see_pattern
        if not sums:
            return f"The server would learn {counts}. No sums would leave."
        if not isinstance(spec, DescribeSpec) and spec.method == "apc":
            sums += ", and this site's own solution"
        if note.masked:
            return (
                f"The server would learn {counts}. Masked, "
                f"so that it reads only the total over {name_some(spec.sites, 20)}: {sums}."
            )
        return f"The server would learn {counts}; and, for this site alone and not masked, {sums}."

    def _allows_sum(self, request: Request) -> bool:
        spec = self._spec
        if isinstance(spec, DescribeSpec):
            operations = [operation.__name__ for operation in CELL_OPERATIONS]
        else:
            operations = [
                each.__name__ for each in GRAM_OPERATIONS + ROW_SPACE_OPERATIONS * (spec.method == "apc")
            ]
        if isinstance(spec, FitSpec):
            operations = [] if spec.check else operations + self._fit_operations(spec)
        is_hidden = PLAN in request.options or not self._note.masked
        return (
            is_hidden
            and request.operation in operations
            and self._allows_design(request.design, is_final=True)
        )

    def _fit_operations(self, spec: FitSpec) -> list[str]:
        formula = self._formula
        own = {None: ["totals", "spread"], "cox": ["cox_step", "cox_trend"]}.get(
            formula.family, ["glm_totals", "glm_step", "glm_null_step"]
        )
        scores = score_operation(cov_type_named(spec.cov), formula.has_role("cluster"))
        own += ["cell_polynomial", "cell_ranks"] * self._learns
        return [*own, scores, *["firth_step"] * spec.firth, *["group_sums"] * formula.is_mixed]

    def _allows_question(self, survey: Survey) -> bool:
        question = survey.question
        if NEW_KEY in question:
            return self._allows_design(question.get(TRAITS), is_final=True)
        if PEERS in question:
            roll, peers = question.get(TRAITS), question[PEERS]
            names = peers.get("keys") if isinstance(peers, dict) else None
            is_whole = isinstance(names, dict) and names.keys() == {*self._spec.sites}
            return (
                is_whole and isinstance(roll, dict) and self._allows_design(roll.get("design"), is_final=True)
            )
        if PATTERN in question or PLACES in question:
            return self._may_see_pattern
        if question.get("ask") not in _QUESTIONS[self._spec.kind]:
            return False
        named: Any = question.get("columns")
        if isinstance(self._spec, DescribeSpec) and question["ask"] == "columns":
            return (named, question.get("by")) == (self._spec.columns, self._spec.by)
        # Under a dot it asks for the other sites' columns too, to find out who lacks one.
        absent = [name for name in named or () if column_key(str(name)) not in map(column_key, self.columns)]
        if any(column_key(str(name)) in map(column_key, self._visible) for name in absent):
            return False
        return all(
            self._allows_design(question[key], key == FINAL) for key in ("design", FINAL) if key in question
        )

    def _allows_design(self, text: object, is_final: bool) -> bool:
        if self._spec.kind == "solve" or not isinstance(text, str):
            return self._spec.kind == "solve" and text is None
        if text in self._approved:
            return True
        from fedlsq.shards.description.layout import read_layout
        from fedlsq.shards.disclosure.allowed_models import has_terms_of
        from fedlsq.shards.formulas.design import read_design

        if isinstance(spec := self._spec, DescribeSpec):
            layout = read_layout(text)
            is_allowed = layout.by == spec.by and (not spec.columns or {*layout.described} <= {*spec.columns})
        else:
            design = read_design(text)
            is_allowed = has_terms_of(self._formula, design) and design.weights == self._formula.weights
            is_allowed &= (design.family, design.link) == (self._formula.family, self._formula.link)
            is_allowed &= len(design.roles) == len(self._formula.roles) and (
                bool(design.terms) or not is_final
            )
        self._approved |= {text} if is_allowed and is_final else set()
        return is_allowed
