"""Store what a release makes and promises, in a new folder beside this script.

Run it once for each release, with that release installed: ``python tests/released/record.py NAME``.
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import shapely

import pymc_spde as spde

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]


def signatures():
    """Each public callable's parameters, as [name, kind, default]."""
    found = {}
    for prefix, module in (("", spde), ("fem.", spde.fem), ("plot.", spde.plot)):
        for name in module.__all__:
            found[prefix + name] = thing = getattr(module, name)
            for method in vars(thing) if inspect.isclass(thing) else ():
                if method in ("dist", "precision", "simulate") or thing is spde.Mesh:
                    found[f"{name}.{method}"] = getattr(thing, method)
    return {
        name: [[p.name, p.kind.name, repr(p.default)] for p in parameters(thing)]
        for name, thing in found.items()
        if "._" not in name and callable(thing) and not hasattr(thing, "dist")
    }


def parameters(thing):
    return inspect.signature(thing).parameters.values()


def small_model(mesh):
    with pm.Model() as model:
        u = spde.Matern("u", mesh, range=2, sigma=spde.PCSigma("sigma", 1, 0.5))
        pm.Poisson("y", pm.math.exp(spde.project(mesh, u, SQUARE)), observed=[0, 2, 5, 1])
    return model


def result_names(model):
    """The names in each method's result, and the result of ``fit``."""
    quiet = {"model": model, "random_seed": 1, "progressbar": False}
    fitted = spde.fit(5, **quiet)
    sampled = spde.sample(5, tune=5, chains=1, compute_convergence_checks=False, **quiet)
    theirs = ("created_at", "creation_", "arviz_", "inference_library", "sample_dims")
    names = {
        "attrs": [key for key in fitted.posterior.attrs if not key.startswith(theirs)],
        "dims": list(fitted.posterior["u"].dims),
        "statistics": list(sampled.sample_stats.data_vars),
    }
    return names, fitted


if __name__ == "__main__":
    folder = Path(__file__).parent / sys.argv[1]
    folder.mkdir()
    meshes = {
        "plane": spde.Mesh.from_points(SQUARE, max_edge=0.6, crs=32633),
        "interval": spde.Mesh.interval([0, 1, 3]),
        "circle": spde.Mesh.interval([0, 1, 3, 7], periodic=True),
        "sphere": spde.Mesh.sphere(radius=3, max_edge=3),
        "network": spde.Mesh.network(
            shapely.linestrings([SQUARE[:3], [*SQUARE[2:], [0, 2]]]), max_edge=0.6
        ),
        "volume": spde.Mesh.volume(np.tri(4, 3, -1), max_edge=2, offset=0.5, stretch=2),
        "surface": spde.Mesh.surface(np.tri(4, 3, -1), [[0, 1, 2], [0, 2, 3]]),
    }
    names, fitted = result_names(small_model(meshes["plane"]))
    fitted.to_netcdf(folder / "draws.nc")
    facts = {}
    for kind, mesh in meshes.items():
        mesh.save(folder / f"{kind}.mesh")
        (folder / f"{kind}.pickle").write_bytes(pickle.dumps(mesh, protocol=4))
        total = float(spde.integrate(mesh, np.cos(np.arange(mesh.n_nodes))))
        facts[kind] = {"repr": repr(mesh), "hash": hash(mesh), "total": total}
    mean = spde.predict(meshes["plane"], fitted.posterior["u"], SQUARE)["mean"].values.tolist()
    record = {"signatures": signatures(), "names": names, "meshes": facts, "mean": mean}
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in record.items())
    (folder / "record.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
