"""Each family's cost, relative to the stationary field on the same mesh."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import shapely
from problems import observe, reference_problem
from report import rounded
from scale import best_time

import pymc_spde as spde
from pymc_spde.inference.latent.conditional import Conditional, Expansion
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.latent.state import LatentMove, State
from pymc_spde.inference.structure.latent_model import LatentModel
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.interpreter import Program, simplified


def variants(mesh):
    """The options of each family, as functions of one more parameter t near 1."""
    wall = shapely.box(0.45, 0, 0.55, 0.7)
    return {
        "stationary": lambda t: {},
        "`alpha=1`": lambda t: {"alpha": 1},
        "`alpha=3`": lambda t: {"alpha": 3},
        "`alpha=1.5`": lambda t: {"alpha": 1.5},
        "`alpha` estimated": lambda t: {"alpha": 1.5 * t},
        "anisotropic": lambda t: {"anisotropy": (2 * t, t)},
        "non-stationary": lambda t: {"range": 0.25 * t ** mesh.nodes[:, 0]},
        "barrier": lambda t: {"barrier": wall},
        "barrier, `fraction` estimated": lambda t: {"barrier": wall, "fraction": 0.2 * t},
        "`noise=` another Matérn": lambda t: {"noise": spde.Matern.dist(mesh, 0.1 * t, 10)},
        "Dirichlet": lambda t: {"boundary": "dirichlet"},
        "Robin": lambda t: {"boundary": "robin"},
        "`normalize=True`": lambda t: {"normalize": True},
        "`zero_integral=True`": lambda t: {"zero_integral": True},
        "`IID(4)`": lambda t: {"over": spde.IID(4)},
        "`RandomWalk(4)`": lambda t: {"over": spde.RandomWalk(4)},
        "`AR1(4, rho)`": lambda t: {"over": spde.AR1(4, 0.7 * t)},
    }


def costs(problem, mesh, points, variant):
    with pm.Model() as model:
        t = pm.LogNormal("t", 0, 0.01)
        options = {"range": 0.25 * t, "sigma": t} | variant(t)
        u = (spde.Barrier if "barrier" in options else spde.Matern)("u", mesh, **options)
        time = np.arange(len(points)) % 4 if u.ndim == 2 else None
        observe(problem, spde.project(mesh, u, points, time))
    latent_model = LatentModel(assign_roles(model, model.initial_point(), model.free_RVs))
    theta, x, hessian = latent_model.start, latent_model.start_x, Hessian(latent_model)
    rng, move = np.random.default_rng(0), LatentMove()

    def iterate(i):
        conditional = Conditional(hessian, theta + 1e-6 * i)
        move(State.at(conditional, conditional.approximate(Expansion(x)).gaussian, 0 * x), rng)

    graph = latent_model.roles.graph
    inputs, logp = [graph.stand_ins[t], graph.stand_ins[u]], graph.terms[1].logp
    program = Program(inputs, simplified([logp, *pt.grad(logp, inputs)]))
    value = latent_model.x.split(x)[0]
    return best_time(lambda i: program(np.array(1e-6 * i), value), 8), best_time(iterate, 8)


def families():
    problem = reference_problem()
    mesh, xy = problem.mesh, problem.xy
    found = {name: costs(problem, mesh, xy, variant) for name, variant in variants(mesh).items()}
    knots = np.linspace(0, 1, mesh.n_nodes)
    for name, other, points in (
        ("line", spde.Mesh.interval(knots), xy[:, 0]),
        ("circle", spde.Mesh.interval(knots, periodic=True), xy[:, 0]),
        ("globe", spde.Mesh.sphere(radius=0.3, max_edge=0.027), (xy - 0.5) * [360, 180]),
    ):
        found[f"{name}, {other.n_nodes:,} nodes"] = costs(problem, other, points, lambda t: {})
    units = found["stationary"]
    titles = "logp and gradient", "one iteration of `sample`"
    return [
        {"field": name}
        | {
            title: rounded(cost / unit) + f" ({rounded(1e3 * cost)} ms)" * (name == "stationary")
            for title, cost, unit in zip(titles, row, units, strict=True)
        }
        for name, row in found.items()
    ]
