import json
import pickle
import tomllib
from pathlib import Path

import pytest
from references import BUILT_IN, DATA, reference

from ase_maze import ForceField, ForceFieldError

SOURCES = {
    "paper_melt": "NaCl-Girardier2021",
    "lammps_melt": "NaCl-MitchellFincham1993",
    **BUILT_IN,
}


@pytest.mark.parametrize("source, name", SOURCES.items())
def test_built_in_sets_are_their_references(source, name):
    model = ForceField.load(name)
    assert model.name == name and model.citation
    labelled = {**reference(source)["force_field"], "name": name, "citation": model.citation}
    assert model == ForceField.from_dict(labelled)


@pytest.mark.parametrize("name", ForceField.available())
@pytest.mark.parametrize("file", ["model.toml", "model.json"])
def test_round_trips(name, file):
    model = ForceField.load(name)
    model.write(file)
    assert "format_version" in Path(file).read_text()
    assert ForceField.load(file) == model == pickle.loads(pickle.dumps(model))
    assert hash(ForceField.from_dict(model.todict())) == hash(model)


@pytest.mark.parametrize("file", ["forcefield-1.toml", "forcefield-1.json"])
def test_version_1_samples_still_load(file):
    model = ForceField.load(DATA / "formats" / file)
    assert model.species["O1"].k4 == 100
    assert [pair.form for pair in model.pairs] == ["buckingham", "lennard-jones", "morse", "wall"]
    assert model.angles[0].theta0 == 109.47 and model.unsupported[0].line == 12


def test_the_version_2_sample_still_loads_whole():
    path = DATA / "formats" / "forcefield-2.toml"
    content = tomllib.loads(path.read_text(encoding="utf-8"))
    assert content.pop("format_version") == 2 and len(content["pairs"]) == 12
    assert ForceField.load(path).todict() == content


def test_it_is_immutable():
    model = ForceField.load("NaCl-Girardier2021")
    model.todict()["species"]["Na"]["k2"] = 1
    with pytest.raises(AttributeError):
        model.name = "other"
    with pytest.raises(TypeError):
        model.species["K"] = None
    with pytest.raises(ValueError, match="frozen"):
        model.species["Na"].k2 = 1
    assert model == ForceField.load("NaCl-Girardier2021")


@pytest.mark.parametrize(
    "place, value, message",
    [
        ("species/Cl/k2", -5, r"species.Cl.k2.*greater than 0"),
        ("species/Cl/k2", None, "needs both shell_charge and k2"),
        ("species/Cl/k2", float("nan"), "finite"),
        ("species/Cl/k2", "42,9", "not a number"),
        ("species/Cl/shell_chrage", 1, "Did you mean 'shell_charge'"),
        ("species/Ow", {"core_charge": 1}, "'Ow' is not a chemical symbol"),
        ("species/Na", {"core_charge": 1}, "Na is rigid"),
        ("pairs/0/form", "bukingham", "Did you mean 'buckingham'"),
        ("pairs/0/Rho", 0.3, "Did you mean 'rho'"),
        ("pairs/0/rho", None, "needs its decay length"),
        ("pairs/0/cutoff", 0, r"pairs\[0\].*cutoff"),
        ("pairs/0/sites", ["Na", "Cl"], "LABEL.core"),
        ("pairs/0/sites", ["K.core", "Cl.core"], "no species 'K'"),
        ("pair", [], "Did you mean 'pairs'"),
        ("format_version", 99, "Upgrade"),
        ("format_version", "1", "bare number"),
    ],
)
def test_faults_are_named(place, value, message):
    content = table = ForceField.load("NaCl-Girardier2021").todict()
    *path, last = (int(key) if key.isdigit() else key for key in place.split("/"))
    for key in path:
        table = table[key]
    table[last] = value
    with pytest.raises(ForceFieldError, match=message):
        ForceField.from_dict(content)


def test_a_mistyped_name_gets_a_suggestion():
    with pytest.raises(ForceFieldError, match="Did you mean 'NaCl-Girardier2021'"):
        ForceField.load("nacl-girardier")


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
@pytest.mark.parametrize("line_end, space", [("\r\n", " "), ("\n", "\t"), ("\r", "\u00a0")])
@pytest.mark.parametrize("suffix", [".toml", ".json", ".gin"])
def test_files_as_people_save_them(suffix, line_end, space, encoding):
    text = (DATA / "quartz.gin").read_text(encoding="utf-8")
    model = ForceField.load(DATA / "quartz.gin")
    if suffix != ".gin":
        model = ForceField.from_dict({**model.todict(), "citation": "Schröder"})
        model.write("clean.toml")
        text = Path("clean.toml").read_text(encoding="utf-8")
    if suffix == ".json":
        text = json.dumps(model.todict(), indent=1, ensure_ascii=False)
    path = Path("saved" + suffix)
    path.write_bytes(text.replace("\n", line_end).replace(" ", space).encode(encoding))
    assert ForceField.load(path) == model


@pytest.mark.parametrize(
    "name, content, message",
    [
        ("a.toml", b"[species.Na]\ncore_charge = 1,0\n", "line 2.*point, not a comma"),
        ("a.json", b'{"species": {"Na":\n {"core_charge": 1,5}}}', "line 2.*point, not a comma"),
        ("a.json", b'{"species": {"Na": {}, "Na": {}}}', "'Na' stands twice"),
        ("a.json", b"[1, 2]", "must be a table"),
        ("a.toml", b"  \n", "empty"),
        ("a.lib", b"PK\x03\x04\x00\x01abcdefgh", "not a text file"),
    ],
)
def test_unreadable_files_are_explained(name, content, message):
    Path(name).write_bytes(content)
    with pytest.raises(ForceFieldError, match=message):
        ForceField.load(name)
