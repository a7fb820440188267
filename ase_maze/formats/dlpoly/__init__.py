"""Reads the FIELD, CONFIG and CONTROL of DL_POLY. docs/dlpoly.md states the rules."""
