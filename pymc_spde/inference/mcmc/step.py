"""The block sampler as a PyMC step method."""

import itertools
import operator
import os
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from statistics import fmean
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep
from pymc.util import get_random_generator, get_value_vars_from_user_vars
from rich.progress import TextColumn
from rich.table import Column

from pymc_spde._arguments import as_count
from pymc_spde._graph_types import Tensor, Value
from pymc_spde._runtime.children import end_with_parent
from pymc_spde._runtime.threads import one_thread
from pymc_spde._types import Seed
from pymc_spde.inference.latent.hessian import Hessian
from pymc_spde.inference.mcmc.chain import Chain
from pymc_spde.inference.mcmc.guide import Guide
from pymc_spde.inference.mcmc.points import Points
from pymc_spde.inference.plan import Plan, described, is_iterative, log
from pymc_spde.inference.structure.parts import Parts, Position
from pymc_spde.inference.structure.roles import assign_roles
from pymc_spde.inference.structure.starts import possible_starts
from pymc_spde.inference.traces import INPUTS

_Step = tuple[dict[str, np.ndarray], list[dict[str, Any]]]
SHOWN = {"hyper_acceptance": "Hyper accept", "latent_acceptance": "Latent accept"}


class NoLatentsError(ValueError):
    """The model has nothing for the block sampler."""


class LatentGaussianStep(BlockedStep):
    """Exact MCMC for Gaussian latents together with their hyperparameters.

    It finds the model's structure by itself, takes the variables that it can, and leaves the rest
    for ``pm.sample`` to assign. ``spde.sample`` is the usual way to use it.

    Parameters
    ----------
    vars : list of random variables, optional
        The variables that it may take. All by default.
    thin : int, default 1
        The number of iterations in each step after tuning.
    model : pm.Model, optional
    initial_point : dict, optional
        A valid point of the model. The model's initial point by default.
    rng : int or numpy.random.Generator, optional
        ``pm.sample`` replaces it with one generator per chain.

    Notes
    -----
    Its statistics are ``hyper_acceptance`` and ``latent_acceptance`` (the two moves' acceptance
    probabilities), ``hyper_failures`` (the share of valid proposals that could not be factorised),
    ``latent_steps`` (gradients per move), and ``log_density``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_spde as spde
    >>> mesh = spde.Mesh.interval(range(10))
    >>> with pm.Model():
    ...     u = spde.Matern("u", mesh, range=4, sigma=spde.PCSigma("sigma", 1, 0.5))
    ...     y = pm.Poisson("y", pm.math.exp(spde.project(mesh, u, [1, 5])), observed=[0, 3])
    ...     step = spde.LatentGaussianStep()  # then pm.sample(step=step)
    >>> len(step.vars)
    2
    """

    name = "latent_gaussian"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "hyper_acceptance": (np.float64, []),
        "latent_acceptance": (np.float64, []),
        "hyper_failures": (np.float64, []),
        "latent_steps": (np.int64, []),
        "log_density": (np.float64, []),
        # PyMC 5.27 asks this of the first step, if any step has it. It never reaches a result.
        "tune": (bool, []),
    }

    def __init__(
        self,
        vars: Sequence[Tensor] | None = None,
        *,
        thin: int = 1,
        model: pm.Model | None = None,
        initial_point: dict[str, np.ndarray] | None = None,
        rng: Seed | None = None,
    ) -> None:
        model = pm.modelcontext(model)
        self._thin, self.rng = as_count(thin, "thin"), get_random_generator(rng)
        allowed = model.value_vars if vars is None else get_value_vars_from_user_vars(vars, model)
        point = model.initial_point(0) if initial_point is None else initial_point
        roles = assign_roles(model, point, [model.values_to_rvs[value] for value in allowed])
        for line in roles.describe():
            log.info(line)
        if not roles.latents:
            raise NoLatentsError("The model has no Gaussian latent variables. Use pm.sample().")
        taken = roles.latents + roles.hyperparameters + roles.graph.missing
        self.vars = [model.rvs_to_values[rv] for rv in taken]
        self._parts = Parts(roles, partial(is_iterative, "cholesky"))
        self._hessians = [Hessian(part) for part in self._parts.models]
        if not all(part.is_exact for part in self._parts.models):
            log.info("The likelihood couples many predictors, so the chains may mix slowly.")
        # Before the chains fork, so that they share it.
        self._factor_size = sum(h.solver.entries for h in self._hessians)
        self._plans: list[Plan] = []
        self._guides: list[Guide] = []
        self._last: dict[str, np.ndarray] = {}
        self._writes_points, self._process_id = True, os.getpid()
        self.reset_tuning()

    @cached_property
    def _points(self) -> Points:
        return Points(self._parts)

    def _iterations(
        self, tune: int, draws: int, rng: np.random.Generator
    ) -> Iterator[tuple[list[Value], dict[str, float]]]:
        """Run a prepared chain. Yield a trace's inputs, and the statistics."""
        self.reset_tuning()
        self._chains += [Chain(guide, rng) for guide in self._guides]
        for count in range(tune + draws):
            if count == tune:
                self.stop_tuning()
            positions, statistics = self._iterate()
            yield self._parts.trace_inputs(positions, rng), statistics

    def _prepare(self, cores: int = 1, forks: bool = False) -> None:
        """Do the work that all chains share, unless it depends on other steps' variables."""
        if self._plans:
            return
        plans = [Plan.of(hessian, cores, has_chains=True) for hessian in self._hessians]
        log.debug(f"Plan: {described(plans)}")
        if not self._parts.roles.others:
            with one_thread(), np.errstate(all="ignore"):
                self._guides = list(map(partial(Guide.shared, forks=forks), self._hessians, plans))
        self._plans = plans

    def _possible_point(self, point: dict[str, np.ndarray]) -> dict[str, np.ndarray] | None:
        """Return a point near this one at which the model is possible, if it is not here."""
        (given, others), rng = self._points.read(point), np.random.default_rng(0)
        pairs = list(zip(self._parts.models, given, strict=True))
        found = [next(possible_starts(part, *position, others, rng)) for part, position in pairs]
        is_same = all(map(operator.is_, itertools.chain(*given), itertools.chain(*found)))
        return None if is_same else self._points.write(found, others, rng)

    def reset_tuning(self) -> None:
        """Forget the last chain."""
        self._chains: list[Chain] = []
        self.tune = True

    def stop_tuning(self) -> None:
        """Fit the proposals one last time, and freeze them."""
        for chain in self._chains if self.tune else ():
            chain.refit()
        self.tune = False

    def step(self, point: dict[str, np.ndarray]) -> _Step:
        """Return the next point and its statistics."""
        with one_thread(), np.errstate(all="ignore"):
            if not self._move_to(point):
                idle = dict.fromkeys(self.stats_dtypes[0], 0)
                return point, [{**idle, "log_density": np.nan, "tune": self.tune}]
            positions, statistics = self._iterate()
            if not self._writes_points:  # a point costs a change of coordinates
                inputs = self._parts.trace_inputs(positions, self.rng)
                return point, [{**statistics, INPUTS: inputs}]
            others = self._chains[0].state.conditional.others
            self._last = self._points.write(positions, others, self.rng)
        return {name: self._last[name].copy() for name in point}, [statistics]

    def _iterate(self) -> tuple[list[Position], dict[str, float]]:
        count, chains = 1 if self.tune else self._thin, self._chains
        rates = [chain.advance(self.tune) for _ in range(count) for chain in chains]
        states = [chain.state for chain in chains]
        hyper_rate, latent_rate, failed = map(fmean, zip(*rates, strict=True))
        statistics = {
            "hyper_acceptance": hyper_rate,
            "latent_acceptance": latent_rate,
            "hyper_failures": failed,
            "latent_steps": max(chain.latent_move.last_steps for chain in chains),
            "log_density": sum(state.logp for state in states),
            "tune": self.tune,
        }
        return [(state.conditional.theta, state.x) for state in states], statistics

    def _move_to(self, point: dict[str, np.ndarray]) -> bool:
        """Start a chain for each part, or take up a changed point. Tell whether they can move."""
        if not self._chains:
            end_with_parent(self._process_id)  # PyMC's chains would wait for a killed one for ever
            if self._parts.roles.graph.data_changed():
                raise ValueError(
                    "The model's data changed after this step was made. Make a new one."
                )
            self._prepare()
            positions, others = self._points.read(point)
            parts = zip(self._hessians, self._plans, positions, strict=True)
            own = (Guide.given(h, plan, at, others, self.rng) for h, plan, at in parts)
            self._chains = [Chain(guide, self.rng) for guide in self._guides or own]
        elif not all(np.array_equal(point[name], value) for name, value in self._last.items()):
            self._last = {name: np.array(np.nan) for name in point}
            positions, others = self._points.read(point)
            pairs = zip(self._chains, positions, strict=True)
            return all(chain.move_to(*position, others) for chain, position in pairs)
        return True

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[float]]]:
        columns = [
            TextColumn(f"{{task.fields[{name}]:0.2f}}", table_column=Column(title, ratio=1))
            for name, title in SHOWN.items()
        ]
        return columns, {name: [0.0] * n_chains for name in SHOWN}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Callable[..., Any], ...]:
        return (lambda statistics: {name: statistics[name] for name in SHOWN},)
