"""Some Ops are known by the names of their classes. These fail if PyTensor or PyMC renames one."""

import ast
import importlib
import re
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph import Op, Type

import pymc_spde as spde
from pymc_spde._compat import IS_PYTENSOR_3
from pymc_spde.inference.structure.linear_rules import operation_name

PACKAGE = Path(spde.__file__).parent
READERS = [*PACKAGE.glob("inference/structure/*.py"), *PACKAGE.glob("interpreter/[!_]*.py")]
# PyTensor 3 folded these into their general forms.
ONLY_IN_PYTENSOR_2 = {"AdvancedSubtensor1", "AdvancedIncSubtensor1"}
# A label in the log, a type variable, a tag of rewrites and the start of a name.
NOT_CLASSES = {"Hyperparameters", "Key", "BlasOpt", "Custom"}


def descendants(base):
    return {base.__name__}.union(*map(descendants, type.__subclasses__(base)))


@pytest.mark.filterwarnings("ignore:.*experimental")
def test_every_class_that_the_source_names_exists():
    for module in "pytensor.sparse", "pytensor.xtensor":
        importlib.import_module(module)
    named = {
        node.value
        for path in [*READERS, PACKAGE / "_compat.py"]
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and re.fullmatch(r"[A-Z]\w+", repr(node.value)[1:-1])
    }
    assert {"NormalRV", "Softplus", "CumOp", "XTensorType"} <= named
    assert named - NOT_CLASSES - descendants(Op) - descendants(Type) <= (
        ONLY_IN_PYTENSOR_2 if IS_PYTENSOR_3 else set()
    )


X, M, EYE = pt.vector(shape=(3,)), pt.matrix(shape=(3, 3)), np.eye(3)
MADE_BY = {
    "AllocDiag": lambda: pt.diag(X),
    "CARRV": lambda: pm.CAR.dist(np.zeros(3), 1 - EYE, 0.5, 1),
    "CumOp": lambda: X.cumsum(),
    "Dot": lambda: M @ M,
    "Einsum": lambda: pt.einsum("ij,j->i", M, X),
    "FlatRV": lambda: pm.Flat.dist(),
    "Join": lambda: pt.concatenate([X, X]),
    "KroneckerProduct": lambda: pt.linalg.kron(M, M),
    "LaplaceRV": lambda: pm.Laplace.dist(0, 1),
    "MatrixInverse": lambda: pm.MvNormal.dist(0, tau=M).owner.inputs[-1],
    "MvNormalRV": lambda: pm.MvNormal.dist(0, EYE),
    "NormalRV": lambda: pm.Normal.dist(),
    "RandomWalkRV": lambda: pm.GaussianRandomWalk.dist(init_dist=pm.Normal.dist(), steps=2),
    "Second": lambda: pt.zeros_like(X),
    "Sum": lambda: X.sum().owner.op,
    "TrueDiv": lambda: X / 2,
    "ZeroSumNormalRV": lambda: pm.ZeroSumNormal.dist(shape=3),
}


@pytest.mark.parametrize("name", MADE_BY)
def test_what_users_write_still_makes_that_class(name):
    made = MADE_BY[name]()
    assert name == (type(made).__name__ if isinstance(made, Op) else operation_name(made.owner))
