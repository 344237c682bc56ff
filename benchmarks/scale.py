"""How the costs grow with the mesh, in units of one factorisation of Q."""

import gc
import resource
import time
import tracemalloc

import numpy as np
import psutil
import pymc as pm
import pytensor.tensor as pt
import shapely

import pymc_spde as spde
from pymc_spde.inference.latent.conditional import Conditional, Expansion
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.inference.structure.starts import starting_point
from pymc_spde.linalg import Pattern, factorize

RNG = np.random.default_rng(0)


def square_mesh(nodes):
    return spde.Mesh.from_polygon(shapely.box(0, 0, 1, 1), max_edge=1.2 / np.sqrt(nodes))


def best_time(function, repeats):
    """The least time of one call, after one to warm up. Each call gets its own number."""
    function(0)
    times = []
    for i in range(1, repeats + 1):
        started = time.perf_counter()
        function(i)
        times.append(time.perf_counter() - started)
    return min(times)


def factorisation_time(mesh, repeats):
    pattern, values = Pattern.split(spde.Matern.precision(mesh, 0.25, 1.0))
    return best_time(lambda _: factorize(pattern, values), repeats)


def gradient_function(make):
    """Compile logp and its gradient in a parameter t and in the field, as NUTS would."""
    t = pt.dscalar()
    variable = make(t)
    x = pt.tensor(dtype="float64", shape=variable.type.shape)
    logp = pm.logp(variable, x)
    function = pm.compile([t, x], [logp, *pt.grad(logp, [t, x])])
    value = RNG.normal(size=variable.type.shape)
    # t changes at every call, so that no factor can be reused.
    return lambda i: function(1 + 1e-6 * i, value)


def gradients():
    rows = []
    for nodes, kind in (
        (10_000, "stationary"),
        (100_000, "non-stationary"),
        (100_000, "GMRF"),
    ):
        mesh = square_mesh(nodes)
        Q = spde.Matern.precision(mesh, 0.25, 1.0)
        make = {
            "stationary": lambda t, mesh=mesh: spde.Matern.dist(mesh, 0.25 * t, t),
            "non-stationary": lambda t, mesh=mesh: spde.Matern.dist(
                mesh, 0.25 * t ** mesh.nodes[:, 0], t
            ),
            "GMRF": lambda t, Q=Q: spde.GMRF.dist((Q, t * Q.data)),
        }[kind]
        repeats = 300_000 // nodes
        unit, cost = factorisation_time(mesh, repeats), best_time(gradient_function(make), repeats)
        rows.append(
            {
                "logp and gradient": kind,
                "nodes": f"{mesh.n_nodes:,}",
                "ms": f"{1e3 * cost:.3g}",
                "factorisation of Q, ms": f"{1e3 * unit:.3g}",
                "ratio": f"{cost / unit:.2g}",
            }
        )
    return rows


def meshing():
    def stages(nodes):
        points, made = RNG.random((nodes, 2)), {}
        return {
            "mesh": lambda: made.update(mesh=square_mesh(nodes)),
            "projector": lambda: made["mesh"].projector(points),
            "assembly": lambda: spde.fem.assemble(made["mesh"]),
        }

    def measure(nodes):
        seconds, peaks = {}, {}
        for _ in range(3 if nodes < 10**6 else 2):
            for name, stage in stages(nodes).items():
                started = time.perf_counter()
                stage()
                seconds[name] = min(seconds.get(name, np.inf), time.perf_counter() - started)
        for name, stage in stages(nodes).items():
            tracemalloc.start()
            stage()
            peaks[name] = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        return seconds, peaks

    rows, before = [], None
    for nodes in (10**4, 10**5, 10**6):
        seconds, peaks = measure(nodes)
        row = {"nodes and points": f"{nodes:,}"}
        for name in seconds:
            row[name] = f"{seconds[name]:.2g} s, {peaks[name] / 1e6:,.0f} MB"
            if before:
                slower, larger = seconds[name] / before[0][name], peaks[name] / before[1][name]
                row[name] += f" ({slower:.1f} ×, {larger:.1f} ×)"
        rows.append(row)
        before = seconds, peaks
    return rows


def million():
    mesh, started = square_mesh(10**6), time.perf_counter()
    variable = spde.Matern.dist(mesh, 0.25, 1.0)
    draw = pm.draw(variable, random_seed=1)
    drawn = time.perf_counter()
    logp = pm.logp(variable, draw).eval()
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    assert np.isfinite(logp)
    return [
        {
            "nodes": f"{mesh.n_nodes:,}",
            "first draw": f"{drawn - started:.0f} s",
            "first logp": f"{time.perf_counter() - drawn:.0f} s",
            "peak memory": f"{peak:.1f} GB",
        }
    ]


def setup_seconds(size, is_field_first):
    mesh, rng = square_mesh(size), np.random.default_rng(0)
    covariate, counts = rng.normal(size=mesh.n_nodes), rng.poisson(1, mesh.n_nodes)
    declarations = [lambda: spde.Matern("u", mesh, 0.25, 1), lambda: pm.Normal("b", shape=2)]
    order, started = 1 if is_field_first else -1, time.perf_counter()
    with pm.Model() as model:
        u, b = [declare() for declare in declarations[::order]][::order]
        pm.Poisson("y", pm.math.exp(b[0] + b[1] * covariate + u), observed=counts)
    latents = LatentModel(assign_roles(model, starting_point(model, None), model.free_RVs))
    Conditional(Hessian(latents), latents.start).approximate(Expansion(latents.start_x))
    return f"{time.perf_counter() - started:.1f} s"


def setup():
    setup_seconds(100, True)  # compiles the kernels
    return [
        {
            "observed nodes": f"{size:,}",
            "field first": setup_seconds(size, True),
            "coefficients first": setup_seconds(size, False),
        }
        for size in (10**4, 10**5, 10**6)
    ]


def steady_memory():
    mesh = square_mesh(100)
    function, row = (
        gradient_function(lambda t: spde.Matern.dist(mesh, t / 4, 1, anisotropy=(t, 1))),
        {},
    )
    for i in range(100_001):
        function(i)
        if i in (1_000, 10_000, 100_000):
            gc.collect()
            row[f"after {i:,} calls"] = f"{psutil.Process().memory_info().rss / 1e6:.0f} MB"
    return [row]
