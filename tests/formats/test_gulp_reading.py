"""How GULP's words, files and charges are read. The rules are those of its manual."""

from pathlib import Path

import pytest
from ase import Atoms
from pytest import approx
from test_gulp import BASE, MAGNESIA, SPECIES, load

from ase_maze import ForceFieldError, ShellModel
from ase_maze.formats.gulp import words

PLACED = "cart\nMg 0 0 0\nO 2 0 0\nO shel 2 0 0\n"


def refusals(text):
    return [(term.name, term.line, term.species) for term in load(text).unsupported]


def charges(text, label="O"):
    species = load(text).species[label]
    return species.core_charge, species.shell_charge


@pytest.mark.parametrize(
    "word, name",
    [
        ("thre", "three"),
        ("three-body", "three"),
        ("threshold", "threshold"),
        ("equi", "equilibration"),
        ("equatorial", "equatorial"),
        ("BUCK", "buckingham"),
        ("buck4", "buck4"),
        ("lennard-jones", "lennard"),
        ("inte", "inter"),
        ("interstitial", "interstitial"),
        ("integ", "integrator"),
        ("line", "line"),
        ("lin3", "lin3"),
        ("four", "torsion"),
        ("gene", None),
        ("cosh", "cosh-spring"),
        ("buck_new", None),
        ("cell_field", None),
        ("spr", None),
    ],
)
def test_an_option_is_known_by_its_first_letters(word, name):
    assert words.option_name(word) == name


def test_no_word_has_two_meanings():
    kinds = [words.STRUCTURE, words.STEERING, words.MODEL, words.SECTIONS, words.DIRECTIVES]
    assert sum(map(len, kinds)) == len(frozenset().union(*kinds))
    assert not words.STEERING_KEYWORDS & words.MODEL_KEYWORDS
    assert words.WITH_SPECIES_ROWS <= words.HARMLESS


@pytest.mark.parametrize("word", sorted(words.STEERING | words.STRUCTURE - {"sregion2"}))
def test_an_option_that_steers_is_passed_over_with_its_rows(word):
    assert load(f"{BASE}{word}\n0 0 0\n" + MAGNESIA.removeprefix(BASE)) == load(MAGNESIA)


@pytest.mark.parametrize(
    "text",
    [
        "optimize properties conp nosymm comp dist\nphon eigen\n" + MAGNESIA,
        "title\n# buck &\nspring\nend\nopti stress torsion\n" + MAGNESIA,
        "genetic\n" + MAGNESIA + "genetic\nminimum 1\n1\n0.2\nend\n",
        "inter\n" + MAGNESIA,
        "title 2\n# one\nmorse & two\n" + MAGNESIA,
        "name\nspring\nspace\nF M -3 M\n" + MAGNESIA,
        MAGNESIA + "threshold 1e-7 1e-5\naccuracy 16.000 4 ** 8.000\nproject_dos 1\nMg O\n",
        MAGNESIA + "element\nmass O 18\ncova Mg 0.0\nend\nvariables\nshift\ncharge 1\nO\nend\n",
        "observables\nelastic 1\n1 1 290.0\nyoung 1\nx 240\n" + MAGNESIA,
        MAGNESIA + "shift 0.0\nsshift 2\npressure 0 GPa\nepsilon\nO 0.1 3.0\n",
        MAGNESIA.replace("0 12", "0 30") + "cutp 20\ncutp\n12 polynomial\n",
        MAGNESIA.replace("O core 0.86902", "O core 0.86902 1.2").replace("buck", "buck x13 0.5"),
        "fit noflags\n" + MAGNESIA.replace("0 0 8", "8 0 1 0").replace("74.92", "74.92 1"),
        PLACED + MAGNESIA + "buck intra\nMg O shel 1 1 1 9\nbuck o14\nMg Mg 1 1 1 9\n",
    ],
)
def test_more_spellings_of_one_model(text):
    assert load(text) == load(MAGNESIA)


@pytest.mark.parametrize(
    "text, name, line",
    [
        ("opti zdip\n" + MAGNESIA, "keyword zdipole", 1),
        ("opti\nnoelec\n" + MAGNESIA, "keyword noelectrostatics", 2),
        ("opti madelung\n" + MAGNESIA, "keyword madelung", 1),
        ("opti frobnicate\n" + MAGNESIA, "keyword frobnicate", 1),
        (MAGNESIA + "molecule\n", "molecule", 10),
        (MAGNESIA + "equatorial\nMg O O 1 2 1 1 2 2 4\n", "equatorial", 11),
        (MAGNESIA + "external_force\n1 0.2 0 0\n", "external_force", 11),
        (MAGNESIA + "3coulomb\nMg O O 1 2 2 4\n", "3coulomb", 11),
        (MAGNESIA + "field 0.1 z\n", "field", 10),
        (MAGNESIA + "element\nsymbol 12 Q\nend\n", "symbol", 11),
        (MAGNESIA + "observables\nenergy\n-3\nsw2\nO O 1 1 1 0 3\nend\n", "sw2", 14),
        (MAGNESIA + "eam_functional numeric\nMg core mg.eam\n", "eam_functional", 11),
        (MAGNESIA + "lennard combine all\n0.0 12.0\n", "lennard combine", 10),
        (MAGNESIA + "cutp 9 voter\n", "cutp voter", 10),
        (PLACED + "shift 1\n" + PLACED + "shift 2\n" + MAGNESIA, "shift", 10),
        ("noaddshells\n" + PLACED + "O 4 0 0\n" + MAGNESIA, "shel", 5),
    ],
)
def test_what_changes_the_energy_or_is_unknown_is_refused(text, name, line):
    assert refusals(text)[0][:2] == (name, line)


def test_a_refusal_names_its_library_and_spares_other_species():
    Path("big.lib").write_text(MAGNESIA + "species\nH 1\nsw2\nH O 1 1 1 0 3\nZr Zr oops\n")
    assert load("species\nMg\nO\nlibrary big\n") == load(MAGNESIA)
    with pytest.raises(ForceFieldError, match=r"'sw2' on line 13 of big\.lib"):
        ShellModel(load("library big\n")).get_forces(Atoms("OH", [(0, 0, 0), (0, 0, 1)]))


def test_a_librarys_keywords_hold():
    Path("own.lib").write_text("keyword eem\n" + MAGNESIA)
    assert refusals("library own\n") == [("keyword eem", 1, ())]


def test_a_librarys_symbols_need_not_be_elements():
    Path("water.lib").write_text(MAGNESIA.replace("O ", "OW ").replace("Mg ", "Mg6+2 "))
    assert load("species\nMg core Mg6+2\nO core OW\nlibrary\nwater.lib\n") == load(MAGNESIA)
    with pytest.raises(ForceFieldError, match="line 8.*'Mq' is not a chemical element"):
        load(MAGNESIA.replace("Mg core O", "Mq core O"))


def test_includes():
    Path("charges").write_text(SPECIES)
    assert load("include charges\n" + MAGNESIA.removeprefix(SPECIES)) == load(MAGNESIA)
    Path("charges").write_text("species\nMg 2,0\n")
    with pytest.raises(ForceFieldError, match="line 2 of charges"):
        load("include charges\n")
    with pytest.raises(ForceFieldError, match="include itself"):
        load("include model.gin\n")


def test_which_charge_holds():
    placed = "cart\nO 0 0 0 1.0\nO 3 0 0 1.0\nO shel 0 0 0 -3.0\nO shel 3 0 0 -3.0\n"
    assert charges(placed + "spring\nO 50\n") == (1, -3)
    assert charges(placed.replace("3 0 0 1.0", "3 0 0 0.5") + BASE) == (0.86902, -2.86902)
    assert charges("preserve_Q\n" + placed + BASE) == (1, -3)
    assert charges("species\nO -2\nO1 -1\nO2\n", "O2") == (-2, None)
    with pytest.raises(ForceFieldError, match="line 3.*already has the charge 1"):
        load("cart\nO 0 0 0 1.0\nO 3 0 0 0.5\n")
    Path("oxide.lib").write_text(MAGNESIA)
    with pytest.raises(ForceFieldError, match="line 2.*no charge is given for Ca core"):
        load("species\nCa core Ca\nlibrary oxide\n")


def test_the_constants_can_be_changed():
    model = load("units kcaltoev 0.05\nunits angstoev 14.4\ndielectric_constant\n2\n" + MAGNESIA)
    assert model.coulomb_constant == 7.2
    assert (
        approx(1.394)
        == load("units kcal 0.05\n" + MAGNESIA.replace("buck", "buck kcal")).pairs[1].C
    )


@pytest.mark.parametrize("extra", ["pressure 5 GPa\n", "cart region 2\nMg 0 0 5\n"])
def test_a_run_that_prints_another_total_gets_a_warning(extra):
    with pytest.warns(UserWarning, match="line 10.*no part of a force field"):
        assert load(MAGNESIA + extra).pairs == load(MAGNESIA).pairs
