"""Our methods beside the peers, each on several data sets."""

import matplotlib.pyplot as plt
import methods
import numpy as np
from isolation import in_new_process
from problems import reference_problem, spde_model
from report import DOCS, spread

import pymc_spde as spde

SEEDS = range(5)
FIT_CONTESTS = {
    ("tiny", "gaussian"): {"GPBoost": methods.vecchia},
    ("small", "poisson"): {"TMB": methods.tmb, "GPBoost": methods.vecchia},
    ("large", "poisson"): {"TMB": methods.tmb},
}
SAMPLE_CONTESTS = {("coarse", "poisson"): {"HSGP": methods.hsgp}}


def run(method, size, likelihood, seed):
    return method(reference_problem(size, likelihood, seed))


def title(size, likelihood):
    problem = reference_problem(size, likelihood)
    return f"{len(problem.y):,} {likelihood.title()}, {round(problem.mesh.n_nodes, -2):,} nodes"


def contests(ours, problems, call):
    """Yield each problem and peer, with both sides' results for every data set."""
    for problem, peers in problems.items():
        found = [[call(m, *problem, seed) for m in (ours, *peers.values())] for seed in SEEDS]
        for column, peer in enumerate(peers, start=1):
            sides = ([row[i] for row in found] for i in (0, column))
            tables = [{key: np.array([r[key] for r in side]) for key in side[0]} for side in sides]
            yield title(*problem), peer, *tables


def errors(ours, theirs):
    return f"{np.median(ours['error']):.3f}, {np.median(theirs['error']):.3f}"


def fit_peers():
    for problem in FIT_CONTESTS:  # other data, to compile the kernels
        run(methods.approximate_fit, *problem, len(SEEDS))
    rows, (figure, ax) = [], plt.subplots(figsize=(8, 3), layout="constrained")
    for problem, peer, ours, theirs in contests(methods.approximate_fit, FIT_CONTESTS, run):
        rows.append(
            {
                "problem": problem,
                "peer": peer,
                "`fit`, seconds": spread(ours["seconds"]),
                "the peer, seconds": spread(theirs["seconds"]),
                "times as fast": spread(theirs["seconds"] / ours["seconds"]),
                "errors": errors(ours, theirs),
            }
        )
        ax.plot(theirs["seconds"] / ours["seconds"], [f"{peer}: {problem}"] * len(SEEDS), "oC0")
    ax.axvline(1, color="0.5")
    ax.set(xscale="log", xlabel="the peer's time over spde.fit's, on each data set")
    ax.margins(y=0.15)
    ax.invert_yaxis()
    figure.savefig(DOCS / "figures" / "performance.png", dpi=90)
    return rows


def sample_peers():
    def cold(*arguments):
        return in_new_process(run, *arguments)

    rows = []
    for problem, peer, *sides in contests(methods.block_sampler, SAMPLE_CONTESTS, cold):
        ours, theirs = (side["ess"] / side["seconds"] for side in sides)
        rows.append(
            {
                "problem": problem,
                "peer": peer,
                "`sample`, ESS per second": spread(ours),
                "the peer's": spread(theirs),
                "times as fast": spread(ours / theirs),
                "errors": errors(*sides),
            }
        )
    return rows


def sample_sizes():
    rows, cases = [], [(size, "poisson") for size in ("small", "large", "huge")]
    cases += [("small", likelihood) for likelihood in ("bernoulli", "negative binomial", "gamma")]
    spde.sample(5, tune=5, model=spde_model(reference_problem("coarse")), **methods.CHAINS)
    for case in cases:
        found = run(methods.block_sampler, *case, 0)
        cells = {"seconds": f"{found['seconds']:.0f}", "smallest ESS": f"{found['ess']:.0f}"}
        rows.append({"problem": title(*case), **cells})
    return rows
