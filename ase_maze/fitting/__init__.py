"""Fits a force field to reference data: the targets, the free parameters, and the report."""
