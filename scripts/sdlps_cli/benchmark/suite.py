"""What a benchmark is to run: scenarios, policies and agents, from Python or a TOML file."""

from importlib.resources import files
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import Field, PlainValidator, StrictBool, field_validator, model_validator

from sdlps_baselines import baseline_names
from sdlps_cli.benchmark.naming import Named, as_entry, matches, split_label
from sdlps_cli.policies import policy_kind, rebased_model
from sdlps_cli.results.records import SweepPoint
from sdlps_gym import DEFAULT_JOBS, InputError, Scenario, load_scenario, scenario_names
from sdlps_gym.model.spec import Count, FieldError, Number, Spec, suggest
from sdlps_gym.storage.files import PathLike, check_format
from sdlps_gym.storage.toml_file import read_toml, standard_keys

FORMAT, VERSION = "sdlps-suite", 3
SUITE_NAMES = ("quick", "paper", "full", "goodput", "tail", "llm")
_NAME_FILES = ("scenarios", "scenario", "policies", "policy")

Seed = Annotated[int, Field(ge=0, lt=2**32, strict=True)]


Entry = Annotated[str | Named, PlainValidator(as_entry)]


class SuiteScenario(Spec):
    """A scenario, with any run length of its own and policies beyond the suite's.

    With ``vary`` it is a sweep, which a suite replaces by a scenario for each of ``values``; each
    of those has its place in ``sweep``. Without ``agents``, none of the suite's is trained on it.
    """

    scenario: Scenario
    jobs: Count | None = Field(default=None, ge=1000)
    replications: Count | None = Field(default=None, ge=2)
    policies: tuple[Entry, ...] = ()
    agents: StrictBool = True
    vary: str | None = None
    values: tuple[Number, ...] = ()
    sweep: SweepPoint | None = None

    @field_validator("scenario", mode="before")
    @classmethod
    def _load(cls, value: Any) -> Any:
        return value if isinstance(value, dict) else load_scenario(value)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.vary is None) == bool(self.values):
            raise FieldError("values" if self.vary else "vary", "is required for a sweep")
        return self

    @property
    def names(self) -> set[str]:
        """The names by which an agent may ask for it: its own, and that of its sweep's scenario."""
        return {self.scenario.name, *([self.sweep.base] if self.sweep else [])}

    def points(self) -> list["SuiteScenario"]:
        """A scenario for each value of a sweep; otherwise itself."""
        if self.vary is None:
            return [self]
        return [
            self.model_copy(
                update={
                    "scenario": _varied(self.scenario, self.vary, value),
                    "sweep": SweepPoint(base=self.scenario.name, vary=self.vary, value=value),
                    "vary": None,
                    "values": (),
                }
            )
            for value in self.values
        ]


def _varied(scenario: Scenario, vary: str, value: float) -> Scenario:
    """A copy, named after the change, with the ``load`` or the number at a dotted path set."""
    name = f"{scenario.name} {vary}={value:.12g}"
    try:
        if vary == "load":
            return scenario.with_load(value).replace({"name": name})
        return scenario.replace({vary: int(value) if value.is_integer() else value, "name": name})
    except InputError as error:
        raise FieldError("", f"{name}: {error}") from None


class SuiteAgent(Spec):
    """An agent to train with each of ``seeds``, on the named ``scenarios`` or on all.

    Without a ``regime`` it has its algorithm's. An ``ablation`` is reported apart, and takes no
    part in rankings and verdicts.
    """

    label: str = Field(min_length=1)
    algo: str = "ppo"
    regime: str | None = None
    overrides: dict[str, Any] = Field(default_factory=dict)
    seeds: tuple[Seed, ...] = Field(default=(0,), min_length=1)
    scenarios: tuple[str, ...] | None = None
    ablation: bool = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(set(self.seeds)) < len(self.seeds):
            raise FieldError("seeds", "has a seed twice")
        return self

    @property
    def arguments(self) -> dict[str, Any]:
        """Those of ``train`` that decide the settings."""
        return self.model_dump(include={"algo", "regime", "overrides"})


class Suite(Spec):
    """A benchmark's definition: every policy and agent on every scenario.

    All are simulated on common random numbers: ``jobs`` jobs, drawn from one ``seed``.
    """

    name: str = "custom"
    scenarios: tuple[SuiteScenario, ...] = Field(min_length=1)
    policies: tuple[Entry, ...] = ()
    agents: tuple[SuiteAgent, ...] = ()
    jobs: Count = Field(default=DEFAULT_JOBS, ge=1000)
    seed: Seed = 0

    @field_validator("scenarios", mode="before")
    @classmethod
    def _accept_bare_scenarios(cls, entries: Any) -> Any:
        if not isinstance(entries, list | tuple):
            return entries
        return [e if isinstance(e, dict | SuiteScenario) else {"scenario": e} for e in entries]

    @field_validator("scenarios")
    @classmethod
    def _expand_sweeps(cls, entries: tuple[SuiteScenario, ...]) -> tuple[SuiteScenario, ...]:
        return tuple(point for entry in entries for point in entry.points())

    @model_validator(mode="after")
    def _check(self) -> Self:
        names = [entry.scenario.name for entry in self.scenarios]
        if twice := [name for name in names if names.count(name) > 1]:
            raise FieldError("scenarios", f"two are named {twice[0]!r}")
        names = sorted({name for entry in self.scenarios for name in entry.names})
        for place, agent in enumerate(self.agents):
            for name in agent.scenarios or ():
                if name not in names:
                    problem = f"{name!r} is not in the suite; {suggest(name, names)}"
                    raise FieldError(f"agents[{place}].scenarios", problem)
        return self


def _read(path: PathLike) -> dict[str, Any]:
    try:
        return standard_keys(read_toml(path), ("algo", "regime", "extends"), ("overrides",))
    except FieldError as error:
        raise InputError(f"{path}: {error}") from None


def is_suite(name: PathLike) -> bool:
    """Whether this names a suite rather than a scenario."""
    if name in SUITE_NAMES or not Path(name).is_file():
        return name in SUITE_NAMES
    try:
        return not _read(name).keys().isdisjoint(("scenarios", "policies", "agents", "extends"))
    except InputError:  # The scenario reader will say what is wrong with it.
        return False


def _extend(name: Any, suite: Suite) -> Suite:
    """The suite after a built-in one, whose agents keep to their own scenarios."""
    if name not in SUITE_NAMES:
        raise FieldError(
            "extends", f"{name!r} is not a built-in suite; {suggest(name, SUITE_NAMES)}"
        )
    base = load_suite(name)
    own = tuple(entry.scenario.name for entry in base.scenarios)
    agents = (a.model_copy(update={"scenarios": a.scenarios or own}) for a in base.agents)
    joined = {
        "scenarios": base.scenarios + suite.scenarios,
        "policies": base.policies + suite.policies,
        "agents": (*agents, *suite.agents),
    }
    return Suite.from_dict(dict(suite) | joined)


def _file_beside(name: Any, folder: Path) -> Any:
    """The name of a scenario or a policy, with its file looked for in ``folder`` first."""
    if not isinstance(name, str):
        return name
    kind = policy_kind(str(folder / name))
    if kind == "model" or (kind == "folder" and "=" in name):
        return rebased_model(name, folder)
    file = name.partition(":")[0]
    own = file not in ("", *scenario_names(), *baseline_names())
    return str(folder / name) if own and (folder / file).exists() else name


def _beside(value: Any, folder: Path, key: str = "") -> Any:
    """The value of a suite's ``key``, with that done to every file that it names."""
    if isinstance(value, dict):
        return {k: _beside(v, folder, k) if k in _NAME_FILES else v for k, v in value.items()}
    if key == "policy" and isinstance(value, str | list):
        names = [value] if isinstance(value, str) else value
        found = [n for v in names for n in (isinstance(v, str) and matches(v, folder)) or [v]]
        return [_file_beside(name, folder) for name in found]
    if isinstance(value, list):
        return [_beside(item, folder, key) for item in value]
    if key == "policies" and isinstance(value, str):
        label, name = split_label(value, folder)
        if label is not None:
            return _beside({"label": label, "policy": name}, folder)
    return _file_beside(value, folder)


def load_suite(name: PathLike) -> Suite:
    """A built-in suite or a TOML file. Files that it names are looked for beside it first."""
    built_in = files(__package__) / "suites" / f"{name}.toml"
    path = Path(str(built_in) if name in SUITE_NAMES else name)
    fields = {"name": path.stem} | _read(path)
    check_format(path, fields.pop("format", FORMAT), fields.pop("version", 1), FORMAT, VERSION)

    extended = fields.pop("extends", None)
    try:
        suite = Suite.from_dict(_beside(fields, path.parent))
        return suite if extended is None else _extend(extended, suite)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
