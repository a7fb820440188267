"""How well the data determine each parameter, from the slopes at the end of the fit."""

import numpy as np

from ase_maze.fitting.objective import PRIOR_WEAKNESS, Objective, Trial

_LEAST_MISFIT = 1e-4  # below it, rounding in the slopes would pass for information
_ENOUGH_FRAMES = 8  # to tell how they scatter
_UNDETERMINED = 0.4  # an error over the prior's width, or over the parameter's own size


def uncertainties(
    objective: Objective, trial: Trial, slopes: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For all parameters: the standard error, and whether the data determine it.

    One part is how far the misses could move the result, were they drawn again. They count as
    independent either one by one or frame by frame, whichever gives more. The others are what
    remains of the prior's width, and how far the prior has held the parameter back.
    """
    targets, misses = objective.targets, trial.misses
    of_parameters = objective.variables.slopes(trial.x)
    prior = max(trial.misfit, _LEAST_MISFIT) / PRIOR_WEAKNESS
    response = of_parameters @ np.linalg.inv(slopes.T @ slopes + prior * np.eye(len(trial.x)))

    pulls = slopes * misses[:, None]
    by_frame = np.zeros((len(targets.frames), len(trial.x)))
    np.add.at(by_frame, np.concatenate([targets.frame_numbers(k) for k in targets.kinds]), pulls)
    variances = []
    for each in [pulls, by_frame] if len(by_frame) >= _ENOUGH_FRAMES else [pulls]:
        moves = (each - each.mean(axis=0)) @ response.T
        variances.append((moves**2).sum(axis=0) * len(each) / max(len(each) - 1, 1))
    widths_left = ((prior * response) ** 2).sum(axis=1)
    held_back = trial.misfit / PRIOR_WEAKNESS * response @ trial.x
    errors = np.sqrt(np.max(variances, axis=0) + widths_left + held_back**2)

    parameters = objective.variables.parameters
    sizes = np.maximum(abs(parameters.values), abs(objective.variables.values(trial.x)))
    sizes[[each.is_charge or not each.value for each in parameters]] = np.inf
    return errors, errors < _UNDETERMINED * np.minimum(np.linalg.norm(of_parameters, axis=1), sizes)
