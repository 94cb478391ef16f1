"""Stochastic hybrid systems, after Bressloff's "Spin coherent states and stochastic hybrid path integrals"."""

from importlib import import_module
from typing import Any

from hybridnb import models
from hybridnb._checks import AccuracyWarning
from hybridnb._model.systems import CopyNumberSystem, HybridSystem

__all__ = ["AccuracyWarning", "CopyNumberSystem", "HybridSystem", "models"]

_HOMES = {
    "_sampling.ensembles": "simulate passage_times sample_path",
    "_sampling.results": "Paths Passages SamplePath",
    "_density.evolution": "solve_density",
    "_density.stationary": "stationary_density",
    "_density.result": "Density",
    "_path_integral": "path_integral",
    "_approximations.langevin": "langevin",
    "_approximations.averaging": "qss mean_field",
    "_large_deviations.hamiltonian": "hamiltonian principal_mode PrincipalMode",
    "_large_deviations.reduction": "reduced_hamiltonian saddle_point SaddlePoint",
    "_large_deviations.fixed_points": "fixed_points FixedPoint",
    "_large_deviations.quasipotential": "quasipotential",
    "_large_deviations.least_action": "least_action_path LeastActionPath",
    "_escape.mean_time": "mean_passage_time",
}


def __getattr__(name: str) -> Any:
    if name in ("figures", "operators", "actions", "moments", "checks"):
        return import_module(f"hybridnb.{name}")
    for home, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f"hybridnb.{home}"), name)
    raise AttributeError(f"module 'hybridnb' has no attribute {name!r}")
