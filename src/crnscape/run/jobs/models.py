"""The model of a run: read from its file once, and passed from job to job through the store."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

from crnscape.errors import InputError
from crnscape.files import checksum, digest, read_json
from crnscape.run.folder.layout import WORK, Run
from crnscape.run.settings.config import Config

if TYPE_CHECKING:
    from crnscape.model.model import Model


@dataclass(frozen=True)
class Reading:
    """A model's file and how to read it, as the rule `model` records them."""

    run: Run
    file: str  # a copy in the results folder, as the user's may change while the run goes on
    sha256: str
    options: dict[str, Any]  # the keywords of `crnscape.load`
    first: dict[str, float]  # the parameters that are set in a single run, or at the first value of a sweep

    @classmethod
    def of(cls, run: Run, config: Config) -> "Reading":
        """The copy outlives the run, as the record's copy, which a new run withdraws, may have been the only one."""
        file = Path(config.model)
        sha256 = checksum(file) or ""
        return cls(run, f"{WORK}/models/{sha256[:12]}/{file.name}", sha256, config.reading, next(config.cases())[1])

    @classmethod
    def open(cls, run: Run, path: str) -> "Reading":
        return cls(run, **read_json(Path(path))["reading"])

    @property
    def key(self) -> str:
        """Under which the store holds the first model. Reading SBML takes a second, and several jobs need it."""
        return digest(self.run.request["code"], Path(self.file).name, self.sha256, self.options, self.first)

    @cached_property
    def _build(self) -> Callable[[Mapping[str, float]], "Model"]:
        from crnscape.readers.load import loader

        return loader(self.run.folder / self.file, **self.options)

    def builder(self, fixed: Mapping[str, float]) -> Callable[[Mapping[str, float]], "Model"]:
        """The model at any value of the swept parameters, with the `fixed` ones set."""
        return lambda values: self._build({**fixed, **values})

    def at(self, parameters: Mapping[str, float]) -> "Model":
        if parameters == self.first and self.run.store.holds("reading", self.key):
            return self.run.store.get("reading", self.key)
        try:
            return self._build(parameters)
        except InputError as error:  # which would name the copy
            raise InputError(error.cause, Path(self.file).name, error.line) from None


def first_model(config: Config) -> "Model":
    """That of a single run, or of the first value of a sweep, if the settings make sense for it."""
    from crnscape.readers.load import loader  # with NumPy, which planning can do without

    model = loader(config.model, **config.reading)(next(config.cases())[1])
    for text in config.cell_volume:
        model.volume_for(text)
    for name in config.remarked:
        if name in (*model.parameters, *model.species) or name.startswith("initial."):
            raise InputError(f"the scenarios have text in the column '{name}', which names a part of the model")
    return model


def keep_model(run: Run, model: "Model") -> tuple[str, str]:
    """Its key in the store, and a name for its dynamics alone: a new title, comment or unit is to rerun nothing."""
    laws, source = _keep_shared(run, "laws", model.laws), _keep_shared(run, "source", model.source)
    own = replace(model, laws=None, source=None)  # type: ignore[arg-type]
    bare = replace(own, name="", warnings=(), notes=(), units=None, settings={})  # type: ignore[arg-type]
    return run.keep("model", (laws, source, own)), run.name_of((laws, bare))


@lru_cache(maxsize=4)
def _keep_shared(run: Run, kind: str, part: Any) -> str:
    return run.keep(kind, part)


@lru_cache(maxsize=16)
def stored(run: Run, kind: str, key: str) -> Any:
    return run.store.get(kind, key)


@lru_cache(maxsize=4)
def stored_model(run: Run, key: str) -> "Model":
    laws, source, own = run.store.get("model", key)
    return replace(own, laws=stored(run, "laws", laws), source=stored(run, "source", source))
