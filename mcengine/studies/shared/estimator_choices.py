"""The `estimators` of a scenario: ours by name and users' own functions, each with its label and options."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field

from mcengine.errors import InputError, suggest
from mcengine.estimators.base import Estimator, Options
from mcengine.estimators.custom import custom_estimator, name_of
from mcengine.estimators.options import check_options, read_bounds
from mcengine.estimators.registry import NAMES, find_estimator
from mcengine.settings.schema import Section, Whole, parse
from mcengine.studies.shared.context import Context
from mcengine.studies.shared.user_code import ByValue, find_code, names_code

if TYPE_CHECKING:
    from mcengine.estimators.inference.request import Request

MAX_ESTIMATORS = 32
_REQUESTS = ("correction", "resamples", "level", "covariance")
# Raised whenever the digits of a model's first-passage PD change.
_PASSAGE_REVISIONS = {"cev": 1, "kou": 1}


class EstimatorTable(Section):
    kind: Any = Field(None, description="An estimator's name, or your own function. By default the label.")
    label: str | None = Field(None, min_length=1, description="In a list, what results call it. By default its name.")
    fixed: dict[str, float | str] = Field(
        {}, description='Parameters to hold at a value. The drift may be "rate", or such as "rate + 0.04".'
    )
    bounds: dict[str, list[float]] | str = Field(
        {}, description='[low, high] for parameters; or "plausible", for jumps and CEV.'
    )
    debt_changes: Literal["returns", "financing"] | None = Field(
        None, description="Whether a change of debt is a return on the assets. By default the estimator's own way."
    )
    correction: Literal["bootstrap", "jackknife"] | None = Field(None, description="How to correct its bias.")
    resamples: Whole | None = Field(None, description="By default 199 for the bootstrap, and 2 for the jackknife.")
    level: float | None = Field(None, description="Of its intervals. By default 0.95.")
    covariance: bool = Field(False, description="Also keep the covariance of its parameters.")


@dataclass(frozen=True)
class EstimatorChoice:
    label: str
    kind: str
    fixed: Mapping[str, Any]
    bounds: Mapping[str, Any] | str
    own: ByValue | None = None
    debt_changes: str | None = None
    pool: Any = None
    correction: str | None = None
    resamples: int | None = None
    level: float | None = None
    covariance: bool = False
    gives_likelihood: bool = False
    """Whether the user's function may return one. Otherwise its stage has no room for it, as when first released."""

    @property
    def _asked(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in _REQUESTS}
        return {name: value for name, value in given.items() if value is not None and value is not False}

    @property
    def request(self) -> "Request | None":
        """What is asked beyond a plain fit. Only then is its code imported."""
        if not self._asked:
            return None
        from mcengine.estimators.inference.request import Request

        try:
            return Request(**self._asked)
        except InputError as error:
            raise InputError(f"estimators.{self.label}.{error}") from None

    def estimator(self, on_error: Callable[[str], None] = lambda _: None) -> Estimator:
        """`on_error` gets the first traceback of each batch in which the user's own function raises."""
        plain = (
            custom_estimator(self.own.code, self.label, on_error, self.gives_likelihood)
            if self.own
            else find_estimator(self.kind)
        )
        return request.applied(plain) if (request := self.request) else plain

    def check_length(self, returns: int, source: str) -> None:
        """Refuse a correction of so few returns. `source` says where they come from."""
        try:
            if request := self.request:
                request.check_length(self.estimator(), returns, source)
        except InputError as error:
            raise InputError(f"estimators.{self.label}.{error}") from None

    def unused(self) -> list[str]:
        """Warnings of what is asked of it in vain."""
        request = self.request
        return [f"estimators.{self.label}: {text}" for text in request.unused([self.estimator()])] if request else []

    def options(self, **outlook: Any) -> Options:
        return Options(fixed=self.fixed, debt_changes=self.debt_changes, **read_bounds(self.bounds), **outlook)

    def check(self, inputs: Collection[str] = (), **outlook: Any) -> None:
        """Refuse options, or a PD, that the estimator cannot honour. `inputs` are the study's optional ones."""
        if lacking := [name for name in self.estimator().needs if name not in inputs]:
            raise InputError(
                f"estimators.{self.label} needs {' and '.join(lacking)}, which this study lacks. Use mle_adjusted."
            )
        try:
            check_options(self.estimator(), self.options(**outlook))
        except InputError as error:
            is_option = str(error).startswith(("fixed.", "bounds", "debt_changes"))
            raise InputError(f"estimators.{self.label}{'.' if is_option else ': '}{error}") from None

    def resolved(self) -> Any:
        given = {"fixed": dict(self.fixed), "bounds": self.bounds, "debt_changes": self.debt_changes}
        options = {name: value for name, value in given.items() if value}
        options |= {} if self.pool is None else {"pool": self.pool}
        options |= self._asked
        return {"kind": self.kind, "label": self.label, **options} if options or self.label != self.kind else self.kind


def read_estimators(
    value: Any, context: Context, schema: type[EstimatorTable] = EstimatorTable
) -> list[EstimatorChoice]:
    """From a list of names, functions and tables; or from a table of them by label, as `[models]` is."""
    if isinstance(value, Mapping):
        entries = [(f"estimators.{label}", str(label), entry) for label, entry in value.items()]
    else:
        listed = value if isinstance(value, list) else [value]
        entries = [(f"estimators[{place}]", "", entry) for place, entry in enumerate(listed)]
    if not 0 < len(entries) <= MAX_ESTIMATORS:
        raise InputError(f'estimators has {len(entries)} entries. Give 1 to {MAX_ESTIMATORS}, such as ["kmv", "mle"].')
    choices: dict[str, EstimatorChoice] = {}
    for key, label, entry in entries:
        choice = _read(key, label, entry, context, schema)
        if choices.setdefault(choice.label, choice) is not choice:
            raise InputError(
                f"{key}: {choice.label!r} is listed twice. Give each once, or tell them apart with "
                '{kind = "NAME", label = "LABEL"}.'
            )
    return list(choices.values())


def revision_key(choices: list[EstimatorChoice], default: str, truths: Collection[str] = ()) -> str:
    """For a stage of their fits, and of true PDs under these kinds of model. It is empty if no number has changed."""
    revisions = {one.kind: one.estimator().revision for one in choices}
    if default == "first_passage":
        models = {*truths, *(one.estimator().model for one in choices)}
        revisions |= {f"{model}_passage": _PASSAGE_REVISIONS.get(model, 0) for model in models}
    return " ".join(f"{kind}:{revision}" for kind, revision in sorted(revisions.items()) if revision)


def code_checksums(choices: list[EstimatorChoice]) -> dict[str, str]:
    return {f"estimators.{one.label}": one.own.checksum for one in choices if one.own}


def _read(key: str, label: str, entry: Any, context: Context, schema: type[EstimatorTable]) -> EstimatorChoice:
    is_table = isinstance(entry, Mapping)
    table = parse(schema, dict(entry) if is_table else {"kind": entry}, key)
    kind, label = label if table.kind is None else table.kind, table.label or label
    key = f"{key}.kind" if is_table else key
    options = {name: value for name, value in table if name not in ("kind", "label")}
    if callable(kind) or names_code(kind):
        name = kind.rpartition(":")[2] if isinstance(kind, str) else name_of(kind)
        text, function = find_code(key, kind, context)
        own = ByValue(function)
        return EstimatorChoice(label or name, text, own=own, gives_likelihood=own.may_name("log_likelihood"), **options)
    if kind not in list(NAMES):
        raise InputError(f"{key} = {kind!r} is not an estimator. {suggest(kind, NAMES)}")
    return EstimatorChoice(label or kind, kind, **options)
