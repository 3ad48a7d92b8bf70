"""What the names in a job's expressions stand for."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

from mlenkf_engine.errors import quoted, refusal
from mlenkf_engine.symbolic.graph import Expr, walk
from mlenkf_engine.symbolic.parser import Functions, names_in, parse


@dataclass
class _Room:
    """For the operations that definitions add to the expressions which use them."""

    left: float


@dataclass(frozen=True, eq=False)
class Names(Mapping[str, Expr]):
    """A definition is parsed when it is first used, so its ingredients count as used only then."""

    meanings: dict[str, Expr]  # of states, parameters, inputs and axes
    definitions: Mapping[str, float | str]
    room: _Room
    functions: Functions = field(default_factory=dict)  # that definitions may call besides the usual ones
    used: set[str] = field(default_factory=set)
    _parsed: dict[str, tuple[Expr, int]] = field(default_factory=dict)  # with the size of each

    @classmethod
    def of(cls, meanings: dict[str, Expr], definitions: Mapping[str, float | str], most_operations: int) -> "Names":
        return cls(meanings, definitions, _Room(most_operations))

    def with_functions(self, functions: Functions) -> "Names":
        return replace(self, functions=functions, _parsed={})

    def check_definitions(self, functions: Functions) -> None:
        """Refuses a faulty one, whether or not it is used."""
        trial, later = replace(self, functions=functions, used=set(), _parsed={}), set(self.definitions)
        for name, source in self.definitions.items():
            if early := next((each for each in names_in(source) if each in later), None):
                fault = "itself" if early == name else f"{quoted(early)}, which comes after it"
                raise refusal(f"model.definitions.{name}", f"uses {fault}; a definition may use only earlier ones")
            trial._parse(name)
            later.remove(name)

    def __contains__(self, name: object) -> bool:
        return name in self.meanings or name in self.definitions

    def __iter__(self) -> Iterator[str]:
        return iter([*self.meanings, *self.definitions])

    def __len__(self) -> int:
        return len(self.meanings) + len(self.definitions)

    def __getitem__(self, name: str) -> Expr:
        self.used.add(name)
        if name in self.meanings:
            return self.meanings[name]
        self._parse(name)
        graph, size = self._parsed[name]
        self.room.left -= size
        if self.room.left < 0:
            remedy = "use long ones in fewer places, or raise the server's --max-model-size"
            raise refusal("model.definitions", f"make the model too large when they are written out; {remedy}")
        return graph

    def _parse(self, wanted: str) -> None:
        """With those that it needs first. A long chain of them is too deep for recursion."""
        pending = [wanted]
        while pending:
            source = self.definitions[name := pending[-1]]
            if name in self._parsed:
                pending.pop()
            elif needed := [each for each in names_in(source) if each in self.definitions and each not in self._parsed]:
                pending += needed
            else:
                graph = parse(source, self, f"model.definitions.{name}", self.functions)
                self._parsed[name] = graph, len(walk([graph]))
