"""The formulas of a model. Each class holds its parameters, their checks and its energy."""
