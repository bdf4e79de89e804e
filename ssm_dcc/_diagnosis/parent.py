"""What a subclass must know of the model that it extends, and which edits its laws take."""

import keyword
from dataclasses import dataclass
from typing import Any

import numpy as np
from particles.state_space_models import StateSpaceModel

from ssm_dcc import distributions
from ssm_dcc._diagnosis.change import attribute, fresh, identifier
from ssm_dcc._engines.finite.tables import MOST_LABELS
from ssm_dcc._engines.interface import Engine
from ssm_dcc._errors import ModelError
from ssm_dcc._inputs.draws import Theta
from ssm_dcc._inspection.bytecode import calls, ignores
from ssm_dcc._laws import edits
from ssm_dcc._laws.base import Law
from ssm_dcc._laws.composites import Substeps
from ssm_dcc._laws.euler_edits import Flow, flows
from ssm_dcc._laws.layout import Field, Layout
from ssm_dcc._laws.noise import Noise
from ssm_dcc._laws.user_defined import UserDefined
from ssm_dcc._laws.vectors import Categorical
from ssm_dcc._model import roles
from ssm_dcc._model.methods import Methods
from ssm_dcc._model.spec import ModelSpec
from ssm_dcc._runtime.streams import stream

PARTICLES = 24
USED_NAMES = {*distributions.__all__, "np", "dists", "stats", "ssm_dcc", "prior", "StateSpaceModel"}


class Laws:
    """The three laws of a model, each at one row and a few particles."""

    def __init__(self, spec: ModelSpec, theta: Theta) -> None:
        self._noise = noise = Noise(PARTICLES, stream(0))
        self._laws: dict[str, Law] = {}
        methods = Methods(spec, theta)
        first = int(spec.panel.bounds[spec.panel.lengths.argmax()])
        layouts, xp = set(), None
        for row in range(first, first + min(spec.panel.lengths.max(), 2)):
            given = methods.arguments(row, xp, None, (), noise)
            with methods.law(roles.DRAW_STATE, row, given) as law:
                self._laws["PX0" if xp is None else "PX"] = law
            xp = methods.move(row, xp, noise)
            layouts.add(Layout.of(xp))
        seen = spec.weighed & (spec.panel.t > 0)
        row = int((seen if seen.any() else spec.weighed).argmax())
        with methods.law(roles.EMIT, row, methods.arguments(row, xp, xp, (), noise)) as law:
            self._laws["PY"] = law
        fields = {field for layout in layouts for field in layout.fields}
        is_plain = len({field.shape for field in fields}) == 1 and not any(f.name for f in fields)
        self.state: Field | None = min(fields, key=lambda f: f.kind) if is_plain else None
        """The shape and the type of the state, if it is one array of a constant shape."""

    def flows(self) -> tuple[Flow, ...]:
        law = self._laws.get("PX")
        with np.errstate(all="ignore"):
            return (
                tuple(flows(law, self._noise)) if isinstance(law, Substeps) and self.state else ()
            )

    def has_steps(self, law: str) -> bool:
        return isinstance(self._laws.get(law), Substeps)

    def take(self, law: str, edit: str, component: int | None, **options: Any) -> bool:
        """Whether this function of `distributions` applies to the law."""
        if law not in self._laws:
            return False
        try:
            edited = getattr(distributions, edit)(self._laws[law], 1e-6, component, **options)
            if self.has_steps(law):  # Such an edit is made only when the step runs.
                return not np.isnan(edited._law().sample(self._noise)).all(axis=0).any()
        except ModelError:
            return False
        return True

    def n_categories(self, component: int) -> int:
        """Those of a categorical observation, or else zero."""
        parts = edits.components(self._laws["PY"])
        part = parts[component] if component < len(parts) else None
        return part.size if isinstance(part, Categorical) and part.size <= MOST_LABELS else 0

    def _part(self, law: str, component: int) -> Law:
        parts = edits.components(self._laws[law])
        return parts[component if component < len(parts) else 0]

    def has_log_link(self, law: str, component: int) -> bool:
        return edits.has_log_link(self._part(law, component))

    def is_users_own(self, component: int) -> bool:
        """Whether this component of PY has a law of the user's own, which takes no edit."""
        return isinstance(self._part("PY", component), UserDefined)


@dataclass(frozen=True)
class Parent:
    name: str
    form: str
    """How it gets its parameters: "attributes", "constructor", "function" or "instance"."""
    keywords: list[str] | None
    """The names that it takes, or None if it takes any."""
    given: frozenset[str]
    """The names that it gets, whether or not it takes them."""
    attributes: frozenset[str]
    columns: dict[str, str]
    """The attribute under which a subclass finds each covariate, as the data hold it."""
    state: Field | None
    flows: tuple[Flow, ...]
    """If PX moves counts by Euler steps, its draws stand for its components in a repair."""
    n_labels: int
    """How many states it has, if it is a finite chain whose states have no order."""
    state_names: tuple[str, ...]
    py_reads_xp: bool
    px0_calls_px: bool
    """A state that starts one step before the first row is often written as `self.PX(0, start)`."""

    @classmethod
    def of(cls, engine: Engine, theta: Theta) -> "Parent":
        spec = engine.spec
        build, example = spec.build, spec.example
        source = build.source
        if build.is_instance:
            name, form = "model", "instance"
        elif isinstance(source, type):
            is_plain = source.__init__ is StateSpaceModel.__init__  # type: ignore[misc]
            name, form = source.__name__, "attributes" if is_plain else "constructor"
        else:
            name, form = getattr(source, "__name__", ""), "function"
        if not name.isidentifier() or keyword.iskeyword(name) or name in USED_NAMES:
            name = "model"
        given = frozenset({*theta, *build.fixed, *spec.panel.covariates})
        taken = {*given, *dir(example), *USED_NAMES}
        columns = {column: column for column in spec.panel.covariates}
        if form in ("constructor", "function"):  # It may keep something else under that name.
            for column in columns:
                columns[column] = fresh(f"{identifier(column)}_column", taken)
                taken.add(columns[column])
        labels = getattr(example, "state_names", ())
        is_labelled = isinstance(labels, list | tuple) and all(isinstance(k, str) for k in labels)
        return cls(
            name=name,
            form=form,
            keywords=build.keywords(),
            given=given,
            attributes=frozenset(taken),
            columns=columns,
            state=(laws := Laws(spec, theta)).state,
            flows=laws.flows() if engine.n_states == 0 or engine.n_states > MOST_LABELS else (),
            n_labels=engine.n_states * (engine.n_states <= MOST_LABELS),
            state_names=tuple(labels) if is_labelled else (),
            py_reads_xp=not ignores(example.PY, 1),
            px0_calls_px=form != "function" and calls(type(example), "PX0", "PX"),
        )

    @property
    def width(self) -> int:
        """The number of the state's components, or zero if a subclass cannot index them."""
        if self.state is None or len(self.state.shape) > 1:
            return 0
        return self.state.shape[0] if self.state.shape else 1

    def column(self, name: str) -> str:
        """Python for this covariate."""
        return attribute(self.columns[name])

    def component(self, state: str, j: int) -> str:
        """Python for one component of the `state`, which is "x" or "xp"."""
        return f"{state}[:, {j}]" if self.state and self.state.shape else state
