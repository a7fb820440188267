"""Looks for data in other units, and for a fitted model that collapses near its data."""

from collections.abc import Iterator, Sequence

import numpy as np
from ase import units

from ase_maze.errors import InputError
from ase_maze.fitting.contacts import Contact, Contacts
from ase_maze.fitting.predictions import predict_where_sound
from ase_maze.fitting.references import ENERGY, FORCES, KINDS, STRESS, Frame, Values
from ase_maze.fitting.targets import Targets
from ase_maze.forcefield.model import ForceField

_FORCE_UNITS = {
    "Hartree/Bohr": units.Hartree / units.Bohr,
    "Ry/Bohr": units.Ry / units.Bohr,
    "eV/nm": 0.1,
    "kcal/mol/Å": units.kcal / units.mol,
    "kJ/mol/Å": units.kJ / units.mol,
    "meV/Å or kJ/mol/nm": 1e-3,
}
# How far the forces may be from the start's, and from those of the bare charges.
_FAR_FROM_START, _FAR_FROM_CHARGES, _FAR_FROM_FIT = 8.0, 4.0, 3.0
_MOST_SPREAD = 15.0  # between two frames; kcal/mol/Å would make 23
_LEAST_FORCE = 1e-3  # eV/Å
_MOST_STRESS = 1.5  # eV/Å³, or 240 GPa
_OVERRIDE = "If they are right as they are, pass check_units=False."
# A pair is pushed together by these shares of its distance. A collapse counts if it comes within
# `_NEAR`, or over a barrier that heat can cross.
_PUSHES, _NEAR, _LOW_BARRIER = np.arange(1, 21) / 40, 0.15, 3.0  # the last in eV


def _rms(numbers: np.ndarray) -> float:
    return float(np.sqrt(np.mean(numbers**2)))


def _likeness(reference: np.ndarray, predicted: np.ndarray) -> tuple[float, float]:
    """How many times larger the reference is, and the cosine between the two."""
    sizes = max(_rms(reference), 1e-100), max(_rms(predicted), 1e-100)
    return sizes[0] / sizes[1], float(np.mean(reference * predicted)) / sizes[0] / sizes[1]


def refuse_other_units(force_field: ForceField, targets: Targets, errors: Values) -> None:
    """Before the fit. `errors` are those of the start, which may well be a few times off."""
    if STRESS in errors and (stress := _rms(targets.reference[STRESS])) > _MOST_STRESS:
        raise InputError(
            f"The stresses look to be in other units than eV/Å³: their RMS of {stress:.3g} would "
            f"be {stress / units.GPa:.3g} GPa. From GPa, multiply by ase.units.GPa. {_OVERRIDE}"
        )
    if FORCES not in errors:
        return
    forces = targets.reference[FORCES]
    if _rms(predicted := forces + errors[FORCES]) < _LEAST_FORCE:
        return
    _refuse_mixed_units(targets, forces, predicted)
    ratio, cosine = _likeness(forces, predicted)
    if cosine < -0.8:
        raise InputError(
            "The forces look to have the wrong sign: they point against the force field's. If "
            f"they are gradients, negate them. {_OVERRIDE}"
        )
    if cosine < 0.5 or 1 / _FAR_FROM_START < ratio < _FAR_FROM_START:
        return
    # A poor repulsion can be many times too strong, but the charges seldom are.
    if ratio < 1 and _LEAST_FORCE < _bare_force(force_field, targets) < _FAR_FROM_CHARGES * _rms(
        forces
    ):
        return
    unit = min(_FORCE_UNITS, key=lambda name: abs(np.log(_FORCE_UNITS[name] * ratio)))
    raise InputError(
        f"The forces look to be in other units than eV/Å, perhaps {unit}: their RMS is "
        f"{_rms(forces):.3g}, where the force field gives {_rms(predicted):.3g} eV/Å. Convert "
        f"them with ase.units. {_OVERRIDE}"
    )


def _refuse_mixed_units(targets: Targets, forces: np.ndarray, predicted: np.ndarray) -> None:
    """However poor the start, it is about as far off in every frame that it resembles."""
    numbers, ratios = targets.frame_numbers(FORCES), {}
    starts = np.flatnonzero(np.diff(numbers, prepend=-1))
    parts = numbers[starts], np.split(forces, starts[1:]), np.split(predicted, starts[1:])
    for number, own, expected in zip(*parts, strict=True):
        ratio, cosine = _likeness(own, expected)
        if cosine > 0.8 and _rms(expected) > KINDS[FORCES].least_scatter:
            ratios[targets.frames[number].name] = ratio
    names = sorted(ratios, key=ratios.__getitem__)
    if names and (spread := ratios[names[-1]] / ratios[names[0]]) > _MOST_SPREAD:
        raise InputError(
            f"The forces of {names[0]} and {names[-1]} look to be in different units: next to the "
            f"force field's, the second are {spread:.2g} times larger. Convert all to eV/Å. "
            + _OVERRIDE
        )


def _bare_force(force_field: ForceField, targets: Targets) -> float:
    """The RMS force of the ions' charges alone."""
    content = force_field.rigid().todict()
    bare = ForceField({key: content[key] for key in ("species", "molecules") if key in content})
    frames = [frame.only([FORCES]) for frame in targets.frames if FORCES in frame.reference]
    forces = [each[FORCES] for each in predict_where_sound(bare, frames) if each]
    return _rms(np.concatenate(forces)) if forces else 0.0


def doubts_on_units(targets: Targets, errors: Values) -> Iterator[str]:
    """After the fit, which cannot follow one kind of data if its unit is not that of the rest."""
    for kind in (ENERGY, FORCES, STRESS):
        if len(errors.get(kind, ())) < 5:
            continue
        reference = targets.reference[kind]
        predicted = reference + errors[kind]
        ratio, cosine = _likeness(reference, predicted)
        far = not 1 / _FAR_FROM_FIT < ratio < _FAR_FROM_FIT
        visible = max(_rms(reference), _rms(predicted)) > KINDS[kind].least_scatter
        if visible and (cosine < -0.8 or (cosine > 0.8 and far)):
            yield (
                f"The frames' {kind} may be in other units than ASE's, or have the other sign: "
                f"the numbers are about {np.copysign(ratio, cosine):.2g} times the fitted model's."
            )


def collapses_near(force_field: ForceField, contacts: Contacts) -> Iterator[str]:
    """Push the closest pair of each two species together, amid the other ions of its frame."""
    for contact in contacts.values():
        ions, (first, second) = contact.frame.binding.ions, contact.ions
        if first == second:  # an ion and its own image
            continue
        highest, energies = 0.0, []
        for push in (0.0, *_PUSHES):
            if push > _NEAR and highest > _LOW_BARRIER:
                break
            (values,) = predict_where_sound(force_field, [_pushed(contact, push)])
            if values is None:
                distance = float(np.linalg.norm(contact.vector))
                yield (
                    f"The fitted model collapses near the data: {ions.name(first)} and "
                    f"{ions.name(second)} come within {distance:.2f} Å in {contact.frame.name}, "
                    f"and give way at {distance * (1 - push):.2f} Å, after a rise of "
                    f"{highest:.2g} eV. Add hotter or denser frames, a 'wall' term between the "
                    "two, or a k4 to the springs."
                )
                break
            energies.append(float(values[ENERGY][0]) * ions.count)
            highest = max(energies) - energies[0]


def _pushed(contact: Contact, share: float) -> Frame:
    frame, geometry = contact.frame, contact.frame.binding.geometry.copy()
    geometry.positions[list(contact.ions)] += np.outer([0.5, -0.5], share * contact.vector)
    binding = frame.binding._replace(geometry=geometry)
    return frame._replace(binding=binding, reference={ENERGY: np.zeros(1)})


def collapses_in(frames: Sequence[Frame], predictions: Sequence[Values | None]) -> Iterator[str]:
    failed = [frame.name for frame, each in zip(frames, predictions, strict=True) if each is None]
    if failed:
        yield (
            f"The fitted model collapses in {len(failed)} of the test frames, first in "
            f"{failed[0]}, so it has no test errors. Train on frames like those too."
        )
