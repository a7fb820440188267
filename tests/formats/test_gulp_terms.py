"""GULP's potentials and their sub-options, against the formulas of its manual."""

from math import cos, exp, radians

import pytest
from ase import Atoms
from pytest import approx
from test_gulp import BASE, load

from ase_maze import ForceFieldError, ShellModel

SALT = "species\nNa 1\nCl -1\n"
COULOMB = 14.3997584 / 2.5
CHAIN = "molq\nspecies\nO 0\nH 0\n"
ALL = ("1-2", "1-3", "1-4", "1-5+", "inter")


def energy(text, atoms):
    return ShellModel(load(text)).get_potential_energy(atoms)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("harm\nNa Cl 2 2.0 8", 0.25),
        ("harm k4 kcal\nNa Cl 2 48 2.0 0 8", 0.375 * 4.3364432032e-2),
        ("harm k3\nNa Cl 2 48 2.0 0.5 0 8 1 0 1", 1.25 + 0.5 * COULOMB),
        ("keyword fit\nharm\nNa Cl 2 2.0 8 0 1", 0.25),
        ("harm ener\nNa Cl 2 2.0 3", -0.75),
        ("harm grad\nNa Cl 2 2.0 3", 0.25),
        ("harm ener\nNa Cl 2 2.0 8\ncutp 3", -0.75),
        ("harm\nNa Cl 2 2.0 8\ncutp 3 mdf 1", 0.125),
        ("harm\nNa Cl 2 2.0 1 0 8\ncutp 3 1", 0.125 + COULOMB),
        ("harm\nNa Cl 2 2.0 8\ncutp 4.7 au", 0),
        ("harm\nNa Cl 2 2.0 0 4 8\ncutp 3", 0),
        ("morse zero\nNa Cl 0.7 2.0 2.0 8", 0.7 * (1 - exp(-1)) ** 2),
        ("morse\nNa Cl 0 0 0 1 8", COULOMB),
        ("coul\nNa Cl 8", COULOMB),
        ("coul\nNa Cl 2.6 8", 0),
        ("coul\nNa Cl 0.5 0 8 1", 0.5 * COULOMB),
        ("poly\n1\nNa Cl 1 2 8\n2\nNa Cl 0 0 4 2 0 8", 7),
        ("poly harm\n1\nNa Cl 1 2 3.0 0 8", 1.5),
        ("poly harm\n1\nNa Cl 1 2 2.0 0 8", 0),
        ("general\nNa Cl 900 0.3 20 8", 900 * exp(-2.5 / 0.3) - 20 / 2.5**6),
        ("general 9 5\nNa Cl 900 0 20 8", 900 / 2.5**9 - 20 / 2.5**5),
        ("rydberg kjmol\nNa Cl 96.485 4 2.5 8", -96.485 * 4.3364432032e-2 / 4.184),
        ("buck4\nNa Cl 900 0.3 20 1.0 1.5 2.0 8", -20 / 2.5**6),
        (
            "zbl\nNa Cl 1 0.1 0 1 0 1 0 1 0.5 0.23 8",
            187 * COULOMB * exp(-(11**0.23 + 17**0.23) / 2),
        ),
        ("shift\n2 au\nsshift 0.5", 27.211654),
        ("dielectric_constant 2", COULOMB / 2),
    ],
)
def test_a_pair_of_ions(term, expected):
    pair = Atoms("NaCl", [(0, 0, 0), (0, 0, 2.5)])
    assert energy(SALT + term, pair) + COULOMB == approx(expected, abs=1e-7)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("three\nO H H 2 100 1.2 2", radians(10) ** 2),
        ("three\nO H H 2 100 1.2 1.4", 0),
        ("three\nO H H 2 100 0 1.2 0 1.2 1.5 2", 0),
        ("three degree\nO H H 0.02 100 1.2 1.2 2", 1),
        ("three bond\nO X X 2 100 1.2 1.2 1.3", radians(10) ** 2),
        ("three inter\nO H H 2 100 1.2 1.2 2", 0),
        ("three bond cosine k4\nO H H 2 24 60 1 1 1", cos(radians(60)) ** 2 + 0.5**4),
        ("rtol 0.8\nthree bond\nO H H 2 100", 0),
        ("element\ncova 1 0.0\nend\nthree bond\nO H H 2 100", 0),
        ("nobond H O\nthree bond\nO H H 2 100", 0),
        ("keyword noautobond\nthree bond\nO H H 2 100", 0),
    ],
)
def test_a_right_angle(term, expected):
    water = Atoms("OH2", [(0, 0, 0), (1, 0, 0), (0, 1, 0)])
    assert energy(CHAIN + term, water) == approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "term, expected",
    [
        ("torsion\nH O O H 0.5 2 1.2 1.6 1.2 0", 0),
        ("four\nH O O H 0.5 -2 1.2 1.6 1.2 3", 1),
        ("torsion\nH O O H 0.5 -2 1.2 1.6 1.2 2", 0),
        ("torsion\nH O O H 0.5 1 90 1.2 1.6 1.2 0", 1),
        ("torsion bond\nX O O X 0.5 1", 0.5),
    ],
)
def test_a_right_twist(term, expected):
    peroxide = Atoms("HOOH", [(1, 0, 0), (0, 0, 0), (0, 0, 1.5), (0, 1, 1.5)])
    assert energy(CHAIN + term, peroxide) == approx(expected, abs=1e-9)


@pytest.mark.parametrize(
    "header, scope, scale14",
    [
        ("inter\nlenn", ALL[4:], 1),
        ("inter\nboth\nlenn 9 6 0.5", ALL, 0.5),
        ("inter\nlenn intra x12", ALL[1:4], 1),
        ("lenn 0.25 x13", ALL[2:], 0.25),
        ("lenn x14", ALL[3:], 1),
        ("lenn o14", ALL[2:3], 1),
        ("inter\nlenn bond", ALL[:1], 1),
    ],
)
def test_which_pairs_a_term_acts_on(header, scope, scale14):
    (pair,) = load(f"{CHAIN}{header}\nO H 900 20 0 8\n").pairs
    assert (pair.scope, pair.scale14) == (scope, scale14)


def test_terms_within_one_ion():
    model = load(BASE.replace("spring\nO 74.92", "harm k4\nO core O shel 70 900 0 0 0 0.8"))
    assert (model.species["O"].k2, model.species["O"].k4, model.pairs) == (70, 900, ())
    (cubic,) = load(BASE.replace("spring\nO 74.92", "harm k3\nO O shel 70 5 0 0 0 0.8")).pairs
    assert (cubic.k, cubic.k3, cubic.scope) == (0, 5, ("own",))
    terms = "poly\n2\nO O shel 0 0 1 0 0 1\nO O shel 0 0 1 0 0.5 1\nO O 0 0 1 0 0 1\n"
    assert ["own" in pair.scope for pair in load(BASE + terms).pairs] == [True, False, False]


def test_wildcards_count_each_group_once():
    text = "species\nO1 0\nO2 0\nC 0\naxil\nO O O 1 4 4 4\noutof\nC O O O 1 2 2 2\n"
    groups = load(text + "torsion\nO C C O 1 2 2 2 2 0").groups
    assert [len(groups[key]) for key in ("triangles", "out_of_plane", "torsions")] == [4, 4, 3]


def test_c6_spares_terms_within_molecules_and_other_powers():
    terms = "buck\nO O 1 1 1 9\nbuck intra\nO O 1 1 1 9\nlenn 9 5\nO O 1 1 9\nbuck\nO H 1 1 0 9"
    assert [pair.long_range for pair in load(f"c6 {CHAIN}{terms}").pairs] == [1, 0, 0, 0]


def test_an_unknown_covalent_radius_is_asked_for():
    text, pair = "molecule\nspecies\nZr 1\nO -1\nH 1\n", Atoms("ZrO", [(0, 0, 0), (0, 0, 2.5)])
    with pytest.raises(ForceFieldError, match="line 1.*'covalent Zr RADIUS'"):
        energy(text, pair)
    assert energy(text, Atoms("OH", [(0, 0, 0), (0, 0, 1)])) == approx(0, abs=1e-9)
    assert energy(text + "element\ncovalent Zr 0\nend", pair) == approx(-COULOMB)
    assert energy(text + "element\ncovalent Zr 1.5\nend", pair) == approx(0, abs=1e-9)
    assert energy(text.replace("molecule", "molq"), pair) == approx(-COULOMB)


@pytest.mark.parametrize(
    "text, name",
    [
        (BASE + "poly\n1\nMg O 1 2 1.5 8", "polynomial with one of r0 and rmin"),
        (BASE + "general 1\nMg O 1 1 1 8", "general with one power"),
        (BASE + "morse ener\nMg O 1 1 1 0.5 8", "morse energy"),
        (BASE + "spline cubic\nMg O 8\n3.0 1.0\n1.0 2.0", "spline"),
        (BASE + "three vessal k3\nMg O O 1 1 90 1 1 2 2 4", "three vessal k3"),
        ("molq\n" + BASE + "torsion improper\nO Mg O O 1 2", "torsion improper"),
        ("molq\n" + BASE + "buck g14\nO O 1 1 1 8", "buckingham g14"),
        ("molecule\n" + BASE + "connect 1 2", "connect"),
        ("molq molmec\n" + BASE, "keyword molmec"),
        ("c6\n" + BASE + "buck\nO O 1 1 1 9\ncutp 8 1", "buckingham with the keyword c6"),
        (BASE.replace("shel", "bshe"), "bshe"),
        (BASE + "bsm\nO shel 300 1.2", "bsm"),
        (BASE.replace("shel", "bshe") + "bsm single_exp\nO shel 3 1 1", "bsm single_exp"),
        (
            BASE.replace("shel", "bshe") + "bsm\nO shel 300 1.2\nlenn\nMg O shel 1 1 9",
            "lennard on a breathing shell",
        ),
    ],
)
def test_what_the_manual_leaves_open_is_refused(text, name):
    assert load(text).unsupported[0].name == name


def test_a_term_that_cannot_act_gets_a_warning():
    with pytest.warns(UserWarning, match="line 9.*no keyword asks for molecules"):
        assert not load(BASE + "intra\nmorse\nMg O 1 1 1 2").pairs
    with pytest.warns(UserWarning, match="line 8.*rmax is zero"):
        assert not load(BASE + "buck\nMg O 1 1 1 0 0").pairs
