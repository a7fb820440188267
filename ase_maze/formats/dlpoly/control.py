"""What a CONTROL file, of the old style or the new, says about the model."""

import math
from dataclasses import dataclass, field
from pathlib import Path

from ase import units

from ase_maze.formats.text import Lines, Record, is_number

# The first letters of the directives that only steer a run, the precision or the output.
_STEERING = tuple(
    """
    adf all ana app_test bins cap clos coll coord corr currents data_dump defe delr dens disp dpd_
    dump elastic_ ensemble equi ewald_ fixed_com gpu_ heat_flux impact init integ io job l_ maxd
    metal mind mini mom msd msdtmp mult mxq mxsh mxst nfold nofic nolink opt output_ pad
    per_particle pp_ pres prim print pseudo quat random rdf record_ regaus replay rescale reset_
    restart rlx rpad scale seed shake slab spme_ stack stat steps strict subcell temp time title
    traj ttm unit_test unsafe vaf variable zden zero
    """.split()
)
_HARMLESS_NEGATIONS = ("str", "top", "vaf", "vom", "link", "fic")
_LENGTHS = {"ang": 1.0, "internal_l": 1.0, "nm": 10.0, "pm": 0.01, "bohr": units.Bohr, "m": 1e10}
_METHODS = {
    **{"ewald": "exact", "spme": "exact", "off": "none", "pairwise": "cut"},
    **{"force_shifted": "shifted"},
}


@dataclass
class Control:
    cutoff: float | None = None
    vdw_cutoff: float | None = None
    vdw: bool = True
    vdw_shift: bool = False
    method: str | None = None  # of the Coulomb sum: "exact", "cut", "shifted" or "none"
    damping: float = 0.0
    precision: float = 0.0  # another way to give the damping
    dielectric: float = 1.0
    use_indices: bool = True
    files: dict[str, str] = field(default_factory=dict)
    # These wait until the model is asked for, since a viewer can do without it.
    refusals: list[Exception] = field(default_factory=list)

    def shift_damping(self, cutoff: float) -> float:
        if not self.precision:
            return self.damping
        reach = math.sqrt(abs(math.log(self.precision * cutoff)))
        return math.sqrt(abs(math.log(self.precision * cutoff * reach))) / cutoff


def _positive(record: Record) -> float:
    """The line's first number, whatever words come before it."""
    token = next((word for word in record.words[1:] if not word[0].isalpha()), None)
    if token is None or not 1e-30 < record.value(token) < 1e6:
        raise record.error("a positive number should follow.")
    return record.value(token)


def _length(record: Record) -> float:
    following = [word.lower() for word in record.words[2:3] if is_number(record.words[1])]
    unit = "ang" if not following or following[0].startswith(("ang", "å", "!")) else following[0]
    if unit not in _LENGTHS and unit != "a":
        raise record.error(f"the unit must be one of {', '.join(_LENGTHS)}.")
    if unit == "m":
        return _positive(record._replace(words=["", str(record.value(record.words[1]) * 1e10)]))
    return _positive(record) * _LENGTHS.get(unit, 1.0)


def _is_on(record: Record) -> bool:
    return "".join(record.words[1:2]).lower() not in ("off", "false", "no", "0")


def read_control(path: Path) -> Control:
    lines, control = Lines(path), Control()
    records = [lines.take("a directive") for _ in range(lines.remaining)]
    first_words = [record.words[0].lower() for record in records]
    old_style = "finish" in first_words or not any("_" in word for word in first_words[1:])
    if "finish" in first_words:
        records = records[: first_words.index("finish")]
    # The old style begins with a free title. If that is blank or a comment, it is gone already.
    if old_style and records and (records[0].number == 1 or not _read(records[0], Control())):
        records = records[1:]
    for record in records:
        if record.words[0][0] != "!" and not _read(record, control):
            remedy = "If it is misspelt, mend it. If it only steers the run, remove it."
            control.refusals.append(record.refusal(f"the directive {record.words[0]!r}", remedy))
    return control


def _read(record: Record, control: Control) -> bool:
    """Whether the directive is one that we know and can honour."""
    word, second = (token.lower() for token in [*record.words, ""][:2])
    if word in ("vdw_cutoff", "rvdw"):
        control.vdw_cutoff = _length(record)
    elif word.startswith(("cut", "rcut")):
        control.cutoff = _length(record)
    elif word in ("coul_dielectric_constant",) or word.startswith("eps"):
        control.dielectric = _positive(record)
    elif word.startswith("io_file_"):
        control.files[word.removeprefix("io_file_")] = record.word(1).strip("\"'")
    elif word == "ignore_config_indices":
        control.use_indices = not _is_on(record)
    elif word == "no":
        control.vdw &= not second.startswith("vdw")
        control.use_indices &= not second.startswith("ind")
        control.method = "none" if second.startswith("elec") else control.method
        return second.startswith(("vdw", "ind", "elec", *_HARMLESS_NEGATIONS))
    elif word.startswith("vdw"):
        return _read_vdw(record, word, second, control)
    elif word.startswith(("coul", "shift")) or word in ("ewald", "spme"):
        return _read_coulomb(record, word, second, control)
    elif word in ("polarisation_model", "simulation_method", "plumed", "dftb"):
        return second in ("default", "md", "off")
    else:
        return word.startswith(_STEERING) or word == "polarisation_thole"
    return True


def _read_vdw(record: Record, word: str, second: str, control: Control) -> bool:
    if word == "vdw_force_shift" or (word == "vdw" and second.startswith("shif")):
        control.vdw_shift = word == "vdw" or _is_on(record)
    elif word == "vdw_method" and second == "off":
        control.vdw = False
    elif word == "vdw_mix_method":
        return second == "off"
    else:
        return word in ("vdw", "vdw_method") and second.startswith(("dir", "tab"))
    return True


def _read_coulomb(record: Record, word: str, second: str, control: Control) -> bool:
    if word == "coul_extended_exclusion":
        return not _is_on(record)
    if word == "coul_damping" or (word == "shift" and second.startswith("damp")):
        control.damping = record.value(record.word(1 + (word == "shift")))
    elif word == "coul_precision" or (word == "shift" and second.startswith("prec")):
        control.precision = record.value(record.word(1 + (word == "shift")))
    if not (0 <= control.precision < 1e-2 and 0 <= control.damping < 10):
        raise record.error("the damping or the precision is out of range.")
    if word in ("coul_damping", "coul_precision"):
        return True
    if word == "coul_method":
        method = _METHODS.get(second)
    else:
        method = {"shift": "shifted", "coul": "cut", "coulomb": "cut", **_METHODS}.get(word)
    if second.startswith(("vdw", "disp")):
        return False
    if control.method != "none":  # "no electrostatics" holds wherever it stands
        control.method = method
    return method is not None
