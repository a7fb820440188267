"""The GULP reader. All inputs here were written for these tests."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from ase import Atoms
from ase.build import bulk
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx
from references import DATA, reference, structure

from ase_maze import ForceField, ForceFieldError, ShellModel

SPECIES = "species\nMg core 2\nO core 0.86902\nO shel -2.86902\n"
BASE = SPECIES + "spring\nO 74.92\n"
MAGNESIA = (
    BASE + "buck\nMg core O shel 1295.553402 0.3 0 0 8\nO shel O shel 22764 0.149 27.88 0 12\n"
)


def load(text):
    Path("model.gin").write_text(text, encoding="utf-8")
    return ForceField.load("model.gin")


def test_a_whole_input_gives_gulps_energy():
    energy = ShellModel(DATA / "quartz.gin").get_potential_energy(structure("quartz"))
    assert energy == approx(reference("quartz")["expected"]["energy"], abs=1e-6)


@pytest.mark.parametrize(
    "text",
    [
        MAGNESIA,
        MAGNESIA.upper(),
        MAGNESIA.lower(),
        MAGNESIA.replace("species", "spec 17")
        .replace("spring", "spri")
        .replace("buck", "buckingham"),
        MAGNESIA.replace(" core", "").replace("shel", "shell"),
        MAGNESIA.replace(" core", " c").replace("shel", "s"),
        MAGNESIA.replace("Mg core", "12 core").replace("\n", " # a & note\n\n"),
        MAGNESIA.replace("0.3 0", "0.3 & # more\n .00000E+00").replace("core 2", "core 4/2"),
        MAGNESIA.replace("0 0 8", "0.0 8.0 1 0 0").replace("0 12", "0 1.2d1 0 0 1"),
        MAGNESIA.replace("0 0 8\n", "8\nbuck\n").replace("74.92", "74.92 0"),
        "fit conp\n" + MAGNESIA.replace("74.92", "74.92 1"),
        MAGNESIA.replace("74.92", "74.92 0.0 1 0") + "start\nbuck\nMg O 1 1 1 9\n",
        MAGNESIA + "ignore\nbuck\nMg O 1 1 1 9\nerongi\ntitle 1\nmorse\nmaxcyc 5\n",
        MAGNESIA.replace("0 12", "0 30") + "cutp 12\n",
        "opti\ncart\nMg 0 0 0 2.0 0 0 0\nO 2 0 0 0.86902 1 1 1\n"
        "O shel 2 0 0 -2.86902 1.0 0.0 1 1 1\n" + MAGNESIA.removeprefix(SPECIES),
        "opti\nfrac\nMg 0 0 0 1 1 1\nO 1/2 0 0 0.0 1.0 0.0\nO shel 1/2 0 0\n" + MAGNESIA,
    ],
)
def test_spellings_of_one_model(text):
    assert load(text) == ForceField.from_dict(reference("magnesia")["force_field"])


@pytest.mark.parametrize("unit, size", [("kcal", 0.0433644), ("kjmol", 0.0103643)])
def test_energy_units(unit, size):
    model = load(MAGNESIA.replace("buck", f"buck {unit}").replace("spring", f"spring {unit}"))
    pair = model.pairs[1]
    assert (pair.A, pair.rho, pair.C) == approx((22764 * size, 0.149, 27.88 * size), rel=1e-5)
    assert model.species["O"].k2 == approx(74.92 * size, rel=1e-5)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("lennard\nNa Cl 900 20 8 0 0", 900 / 2.5**12 - 20 / 2.5**6),
        ("lenn 9 6\nNa Cl 900 20 0 8", 900 / 2.5**9 - 20 / 2.5**6),
        ("lenn\nNa Cl 900 20 2.6 8", 0),
        ("lenn epsilon\nNa Cl 0.3 2.5 8", -0.3),
        ("lenn epsilon zero 12 6\nNa Cl 0.3 2.0 8", 1.2 * (0.8**12 - 0.8**6)),
        ("morse\nNa Cl 0.7 2.0 2.5 8", -0.7),
        ("morse\nNa Cl 0.7 2.0 2.5 0.5 8", -0.7 + 0.5 * 14.3997584 / 2.5),
        ("morse\nNa Cl 0.7 2.0 2.5 1.0 2.6 8 0 0 1", 0),
    ],
)
def test_pair_potentials(term, expected):
    pair = Atoms("NaCl", [(0, 0, 0), (0, 0, 2.5)])
    pair.calc = ShellModel(load("species\nNa 1\nCl -1\n" + term))
    assert pair.get_potential_energy() + 14.3997584 / 2.5 == approx(expected, abs=1e-12)


def test_a_bare_symbol_matches_numbered_species_once_each():
    model = load(
        "species\nO1 -2\nO2 -1\nO_OH -1.4\nMn_3+ 3\nbuck\nO O 100 0.3 0 9\nmn_3+ o2 200 0.3 0 9\n"
        "three\nMn_3+ O O 1 90 2 2 4"
    )
    assert [tuple(site[:-5] for site in pair.sites) for pair in model.pairs] == [
        ("O1", "O1"),
        ("O1", "O2"),
        ("O2", "O2"),
        ("Mn_3+", "O2"),
    ]
    assert len(model.angles) == 3 and model.angles[0].sites[1] == "Mn_3+.core"
    assert model.species["Mn_3+"].element == "Mn"


def test_an_input_draws_on_its_library():
    Path("oxides.lib").write_text(MAGNESIA.replace("O ", "O_O2- ") + "species\nO_OH -1.4\n")
    text = "species\nMg core Mg\nO core O_O2-\nO shel O_O2- shel\nlibrary oxides\n"
    assert load(text) == load(MAGNESIA)
    with pytest.raises(ForceFieldError, match="line 5.*library was not found"):
        load(text.replace("oxides", "absent"))


@pytest.mark.parametrize(
    "extra, name, line",
    [
        ("torharm\nO Mg O Mg 1 3 2 2 2 4", "torharm", 11),
        ("bukingham\nMg O 1 1 1 9", "bukingham", 11),
        ("morse bond\nMg O 1 1 1", "morse bond", 11),
        ("morse etaper\nMg O 1 1 1 9", "morse etaper", 11),
        ("polarisability\nMg 0.1", "polarisability", 11),
        ("qwolf original 0.2 12", "qwolf original", 10),
        ("keyword qeq", "keyword qeq", 10),
    ],
)
def test_unsupported_terms_are_refused_by_name_and_line(extra, name, line):
    load(MAGNESIA + extra).write("kept.toml")
    with pytest.raises(ForceFieldError, match=f"'{name}' on line {line}"):
        ShellModel("kept.toml").get_forces(structure("magnesia"))


def test_an_unsupported_term_on_other_species_is_harmless():
    model = load(MAGNESIA + "species\nH 1\ncovexp\nO H 30 1 0 1.2\n")
    energy = ShellModel(model).get_potential_energy(structure("magnesia"))
    assert energy == approx(reference("magnesia")["expected"]["energy"], abs=1e-6)


@pytest.mark.parametrize(
    "text, message",
    [
        (MAGNESIA.replace("0.149", "0,149"), "line 9.*with a point"),
        (MAGNESIA.replace("0.86902", "0,86902", 1), "line 3.*with a point"),
        (MAGNESIA.replace("74.92", "74.92 1"), "line 6.*k4 or a fit flag"),
        (MAGNESIA.replace("74.92", "74.92 1 0"), "line 6.*k4 or a fit flag"),
        (MAGNESIA.replace("0 12", "0 12 1"), "line 9.*flag is 0 or 1"),
        (MAGNESIA.replace("0.149", "-0.149"), "line 9.*rho"),
        (MAGNESIA.replace("buck", "cell\n4 4 4 90 90 90"), "line 9.*potential missing"),
        (SPECIES, "line 4.*no spring"),
        (BASE + "species\nMg 1.9", "line 8.*already has the charge 2"),
        ("title\nno closing line\n" + MAGNESIA, "line 1.*never closed"),
        ("buck\nMg O 1 1 1 9", "no species"),
    ],
)
def test_faults_are_named_with_their_line(text, message):
    with pytest.raises(ForceFieldError, match=message):
        load(text)


def test_a_quartic_spring_and_a_term_that_matches_nothing():
    assert load(BASE.replace("74.92", "74.92 1.0")).species["O"].k4 == 1
    with pytest.warns(UserWarning, match="line 8.*no Mg shell"):
        load(BASE + "buck\nMg shel O shel 1 1 1 9")


def test_a_very_stiff_spring_is_a_rigid_ion():
    atoms, stiff = (
        bulk("MgO", "rocksalt", a=4.2, cubic=True),
        load(MAGNESIA.replace("74.92", "999999")),
    )
    atoms.rattle(0.05)
    forces = [
        ShellModel(model, tolerance=1e-10).get_forces(atoms) for model in (stiff, stiff.rigid())
    ]
    assert 0 < abs(forces[0] - forces[1]).max() < 1e-3


TOKENS = """
    species buck lenn morse spring three frac title end library cutp ignore fit inter epsilon zero
    kcal core shel bshe c s O O1 O_a X Mg 8 0 1 -1 1/0 1e999 1e-320 1d99 0.3 12 1,5 ² ٣ nan & # . /
    harm k3 k4 poly buck4 general rydberg zbl coul bsm expo vessal cosine degree axil torsion outo
    intra both bond x12 x13 x14 o14 ener grad au keyword molecule molmec molq c6 qwolf fennell shift
    sshift rtol nobond element cova include units dielectric region preserve_Q noaddshells ditto
    observables pressure bcor 108 200 O2- OW Zr ** 48 1e99 -1e99 2.5
""".split()
SEEDS = "calcite scale14 torsion own_shell bsm_exponential buck4 cutp_cosine three_vessal".split()


def without_ions(name):
    """Most of an input is coordinates, which would soak up the changes."""
    text = (DATA / "gulp" / f"terms_{name}.gin").read_text(encoding="utf-8")
    return text[: text.index("vectors")] + text[text.index("species\n") :]


@pytest.mark.parametrize(
    "seed_text",
    [
        (DATA / "quartz.gin").read_text(encoding="utf-8"),
        *map(without_ions, SEEDS),
        MAGNESIA,
        "",
    ],
    ids=["quartz", *SEEDS, "magnesia", "nothing"],
)
@settings(max_examples=200)
@given(st.integers(0, 2**32), st.text(max_size=6))
def test_fuzzing_gives_a_model_or_a_force_field_error(seed_text, seed, junk):
    rng, tokens = np.random.default_rng(seed), seed_text.replace("\n", " \n ").split(" ")
    choices = [*TOKENS, junk, *["\n"] * 10]
    for _ in range(rng.integers(1, 6 if seed_text else 40)):
        place = rng.integers(len(tokens) + 1)
        tokens[place : place + rng.integers(2)] = [choices[rng.integers(len(choices))]]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        try:
            model = load(" ".join(tokens))
        except ForceFieldError as error:
            assert "model.gin" in str(error)
        else:
            assert ForceField.from_dict(model.todict()) == model
