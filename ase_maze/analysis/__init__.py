"""Measurements with error bars, crystal properties, and independent replicas."""

from ase_maze.analysis.pair_curve import PairCurve, compute_pair_curve
from ase_maze.analysis.phonons import to_phonopy
from ase_maze.analysis.rdf import RDF, RDFObserver, compute_rdf
from ase_maze.analysis.replicas import ReplicaError, merge, run_replicas
from ase_maze.analysis.response import Response, compute_response
from ase_maze.analysis.statistics import Estimate
from ase_maze.analysis.transport import Transport
from ase_maze.analysis.velocities import TransportObserver, compute_transport

__all__ = [
    "RDF",
    "Estimate",
    "PairCurve",
    "RDFObserver",
    "ReplicaError",
    "Response",
    "Transport",
    "TransportObserver",
    "compute_pair_curve",
    "compute_rdf",
    "compute_response",
    "compute_transport",
    "merge",
    "run_replicas",
    "to_phonopy",
]
