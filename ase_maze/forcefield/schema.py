"""The shape of a force field, which the dict, the JSON and the TOML share."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from ase.data import atomic_numbers
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from ase_maze.arguments import suggest
from ase_maze.errors import ForceFieldError


def _refuse_text_and_flags(value: Any) -> Any:
    if isinstance(value, bool | np.bool_ | str | bytes):
        raise ValueError(f"{value!r} is not a number; write it without quotes, like 0.317")
    return value


def _check_site(site: str) -> str:
    if not site.endswith((".core", ".shell")):
        raise ValueError(f"the site {site!r} must be written LABEL.core or LABEL.shell")
    return site


Number = Annotated[float, BeforeValidator(_refuse_text_and_flags), Field(allow_inf_nan=False)]
Positive = Annotated[Number, Field(gt=0)]
NotNegative = Annotated[Number, Field(ge=0)]
Exponent = Annotated[int, Field(ge=1, le=48)]
Site = Annotated[str, AfterValidator(_check_site)]


def split_site(site: str) -> tuple[str, bool]:
    """The species label, and whether the site is its shell."""
    label, _, kind = site.rpartition(".")
    return label, kind == "shell"


class Table(BaseModel):
    """An immutable table that refuses keys it does not know."""

    model_config = ConfigDict(frozen=True, defer_build=True)

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, content: Any) -> Any:
        if isinstance(content, Mapping):
            for key in content:
                if key not in cls.model_fields:
                    raise ValueError(f"unknown key {key!r}. {suggest(key, cls.model_fields)}")
        return content


class Species(Table):
    """An ion. With a shell, its spring has the energy k2 d²/2 + k4 d⁴/24."""

    element: str | None = None
    core_charge: Number
    shell_charge: Number | None = None
    k2: Positive | None = None
    k4: NotNegative = 0.0

    @model_validator(mode="after")
    def _check_shell(self) -> Self:
        if (self.shell_charge is None) != (self.k2 is None) or (self.k4 and self.k2 is None):
            raise ValueError(
                "a polarizable ion needs both shell_charge and k2; a rigid one has neither"
            )
        return self

    @property
    def polarizable(self) -> bool:
        return self.k2 is not None

    @property
    def charge(self) -> float:
        return self.core_charge + (self.shell_charge or 0.0)


class _Pair(Table):
    form: str
    sites: tuple[Site, Site]
    rmin: NotNegative = 0.0
    taper: bool = False

    @property
    def reach(self) -> float:
        """The distance from which the term is zero."""
        return self.cutoff  # type: ignore[attr-defined]

    @model_validator(mode="after")
    def _check_range(self) -> Self:
        if self.rmin >= self.reach:
            raise ValueError(f"rmin ({self.rmin}) must be less than the cutoff ({self.reach})")
        return self


class Buckingham(_Pair):
    """A exp(−r/rho) − C/r⁶ − D/r⁸."""

    form: Literal["buckingham"]
    A: Number = 0.0
    rho: Positive | None = None
    C: Number = 0.0
    D: Number = 0.0
    cutoff: Positive

    @model_validator(mode="after")
    def _check_rho(self) -> Self:
        if self.A and self.rho is None:
            raise ValueError("A needs its decay length rho")
        return self


class LennardJones(_Pair):
    """4 epsilon ((sigma/r)¹² − (sigma/r)⁶), or A/r^m − B/r^n."""

    form: Literal["lennard-jones"]
    epsilon: NotNegative | None = None
    sigma: Positive | None = None
    A: Number | None = None
    B: Number | None = None
    m: Exponent = 12
    n: Exponent = 6
    cutoff: Positive

    @model_validator(mode="after")
    def _check_parameters(self) -> Self:
        well = (self.epsilon is not None) + (self.sigma is not None)
        powers = self.A is not None or self.B is not None
        if (well, powers) not in ((2, False), (0, True)) or (well and (self.m, self.n) != (12, 6)):
            raise ValueError("give either epsilon and sigma, or A and B (and optionally m and n)")
        return self


class Morse(_Pair):
    """D ((1 − exp(−a (r − r0)))² − 1)."""

    form: Literal["morse"]
    D: Number
    a: Positive
    r0: NotNegative
    cutoff: Positive


class Wall(_Pair):
    """A (radius − r)³ inside the radius, and zero beyond."""

    form: Literal["wall"]
    A: Positive
    radius: Positive
    cutoff: Positive | None = None

    @property
    def reach(self) -> float:
        return min(self.radius, self.cutoff or self.radius)


Pair = Annotated[Buckingham | LennardJones | Morse | Wall, Field(discriminator="form")]


class Angle(Table):
    """k (θ − theta0)²/2, with k in eV/rad² and theta0 in degrees."""

    form: Literal["harmonic"]
    sites: tuple[Site, Site, Site]
    k: NotNegative
    theta0: Annotated[Number, Field(ge=0, le=180)]
    cutoffs: tuple[Positive, Positive, Positive]


class Unsupported(Table):
    """A term of a GULP file that we lack. It bars structures that hold all of `species`."""

    name: str
    line: int
    species: tuple[str, ...]


class Definition(Table):
    name: str | None = None
    citation: str | None = None
    coulomb_constant: Positive | None = None
    species: Annotated[dict[str, Species], Field(min_length=1)]
    pairs: tuple[Pair, ...] = ()
    angles: tuple[Angle, ...] = ()
    unsupported: tuple[Unsupported, ...] = ()

    @model_validator(mode="after")
    def _check_references(self) -> Self:
        for label, species in self.species.items():
            if not atomic_numbers.get(species.element or label):
                raise ValueError(
                    f"species.{label}: {species.element or label!r} is not a chemical symbol; "
                    'name one with the key element, as in element = "Mn"'
                )
        for kind, terms in (("pairs", self.pairs), ("angles", self.angles)):
            for index, term in enumerate(terms):
                for site in term.sites:
                    self._check_site_exists(f"{kind}[{index}]", site)
        return self

    def _check_site_exists(self, place: str, site: str) -> None:
        label, on_shell = split_site(site)
        if label not in self.species:
            raise ValueError(f"{place}: no species {label!r}. {suggest(label, self.species)}")
        if on_shell and not self.species[label].polarizable:
            raise ValueError(f"{place}: {label} is rigid, so write {label}.core for {site}")


_Model = TypeVar("_Model", bound=Table)


def validated(model: type[_Model], content: Any, source: str) -> _Model:
    """Build `model`, or raise a ForceFieldError with a line for each fault."""
    try:
        return model.model_validate(content)
    except ValidationError as error:
        faults = [_describe(fault) for fault in error.errors()]
        raise ForceFieldError(f"{source} is invalid: " + "\n  ".join(faults)) from None


def _describe(fault: Any) -> str:
    place = "".join(f"[{key}]" if isinstance(key, int) else f".{key}" for key in fault["loc"])
    if fault["type"] == "value_error":
        text = str(fault["ctx"]["error"])
    elif fault["type"] == "missing":
        text = "this is required, but missing"
    elif fault["type"] == "union_tag_invalid":
        forms = fault["ctx"]["expected_tags"].replace("'", "").split(", ")
        text = f"unknown form {fault['ctx']['tag']!r}. {suggest(fault['ctx']['tag'], forms)}"
    elif fault["type"] == "union_tag_not_found":
        text = "the key form is required, but missing"
    else:
        text = f"{fault['msg']}, not {fault['input']!r:.80}"
    return f"{place[1:]}: {text}" if place else text
