"""What all forms share: the key `form` picks a subclass, which needs no other registration."""

from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import PlainSerializer, PlainValidator

from ase_maze.arguments import suggest
from ase_maze.forcefield.tables import Table, plain_word


class Form(Table):
    """A subclass with a `name` is a form. The tests differentiate each one, at its `example`."""

    name: ClassVar[str] = ""
    example: ClassVar[dict[str, Any]]

    form: str

    @classmethod
    def forms(cls) -> dict[str, Any]:
        """Every form of this kind, by name."""
        found = {cls.name: cls} if cls.name else {}
        for subclass in cls.__subclasses__():
            found.update(subclass.forms())
        return found

    @classmethod
    def build(cls, content: Any) -> Any:
        if isinstance(content, cls):
            return content
        forms = cls.forms()
        if not isinstance(content, Mapping):
            raise ValueError(f"this must be a table with the key form, not {content!r:.60}")
        if "form" not in content:
            raise ValueError(f"the key form is required, but missing. {suggest('', forms)}")
        name = plain_word(content["form"])
        if not isinstance(name, str) or name not in forms:
            raise ValueError(f"unknown form {content['form']!r}. {suggest(name, forms)}")
        return forms[name].model_validate({**content, "form": name})

    def todict(self) -> dict[str, Any]:
        return self.model_dump(mode="json", exclude_defaults=True)


def one_of(kind: type[Form]) -> Any:
    """The type of a field that takes any form of this kind."""
    return Annotated[kind, PlainValidator(kind.build), PlainSerializer(Form.todict)]
