"""The layer under torch's transforms, held to dense algebra that torch differentiates itself."""

import numpy as np
import pytest
import torch
from torch import func
from torch.autograd import functional
from torch.testing import assert_close
from torch_geometric import EdgeIndex
from torch_geometric.utils import to_torch_coo_tensor, to_torch_csc_tensor, to_torch_csr_tensor

from bgrasp_pyg.errors import GraphError, SettingError
from bgrasp_pyg.nn import WhittleMatern, whittle_matern
from tests.reference import EDGES, WEIGHTS, both_ways

pytestmark = pytest.mark.filterwarnings("ignore:Sparse", "ignore:.*torch.jit.script")
EDGE_INDEX = both_ways(EDGES)
X = torch.linspace(-1, 2, 12).double().view(6, 2).sin()
METHODS = pytest.mark.parametrize("method", ["dense", "sparse"])
ALPHAS = pytest.mark.parametrize("alpha", [4.0, -2.0, 3.0, -0.7])
HESSIANS = {
    "double backward": functional.hessian,
    "forward over reverse": lambda f, at: func.hessian(f)(at),
    "reverse over forward": lambda f, at: func.jacrev(func.jacfwd(f))(at),
}


def obvious(x, weights, kappa, alpha):
    adjacency = weights.new_zeros(6, 6).index_put(tuple(EDGE_INDEX), weights.repeat(2))
    values, vectors = torch.linalg.eigh(torch.diag(adjacency.sum(1) + kappa**2) - adjacency)
    return vectors * values ** (alpha / 2) @ vectors.T @ x


def layer(method):
    return lambda x, weights, kappa, alpha: whittle_matern(
        x, EDGE_INDEX, weights.repeat(2), kappa, alpha, method=method
    )


def in_one(function, place, alpha):
    """``function`` of one argument alone, and that argument's value."""
    at = [X, WEIGHTS, torch.tensor(0.8).double(), torch.tensor(alpha).double()]
    return lambda value: function(*at[:place], value, *at[place + 1 :]), at[place]


@METHODS
@ALPHAS
@pytest.mark.parametrize("place", range(4))
def test_first_derivatives_by_every_route(method, alpha, place):
    (ours, at), (theirs, _) = (in_one(f, place, alpha) for f in (layer(method), obvious))
    expected, direction = functional.jacobian(theirs, at), torch.rand_like(at)
    assert_close(func.jacrev(ours)(at), expected)
    assert_close(func.jacfwd(ours)(at), expected)
    assert_close(functional.jvp(ours, at, direction), functional.jvp(theirs, at, direction))
    batch = torch.stack([at, 1.1 * at])
    assert_close(func.vmap(ours)(batch), func.vmap(theirs)(batch))


@METHODS
@ALPHAS
@pytest.mark.parametrize("route", HESSIANS)
@pytest.mark.parametrize("place", range(4))
def test_second_derivatives_are_right_or_refused(method, alpha, route, place):
    (ours, at), (theirs, _) = (in_one(f, place, alpha) for f in (layer(method), obvious))
    if place == 0 or (place < 3 and alpha % 2 == 0):
        expected = functional.hessian(lambda value: theirs(value).square().sum(), at)
        assert_close(HESSIANS[route](lambda value: ours(value).square().sum(), at), expected)
    else:
        with pytest.raises(SettingError, match="whole powers"):
            HESSIANS[route](lambda value: ours(value).square().sum(), at)


@METHODS
def test_a_gradient_penalty_trains_the_weights(method):
    def gradient(function):
        x, weights = X.clone().requires_grad_(), WEIGHTS.clone().requires_grad_()
        energy = function(x, weights, 0.8, 3.0).square().sum()
        torch.autograd.grad(energy, x, create_graph=True)[0].square().sum().backward()
        return weights.grad

    assert_close(gradient(layer(method)), gradient(obvious))


def test_forward_over_forward_is_refused():
    ours, at = in_one(layer("sparse"), 1, 4.0)
    with pytest.raises(SettingError, match="forward-mode"):
        func.jacfwd(func.jacfwd(ours))(at)


def test_a_module_keeps_no_transformed_graph():
    module = WhittleMatern(alpha=3.0)
    per_item = func.vmap(func.grad(lambda x: module(x, EDGE_INDEX).square().sum()))(X.T)
    assert_close(per_item.T, 2 * module(module(X, EDGE_INDEX), EDGE_INDEX))


@pytest.mark.parametrize("shape", [(3, 6, 2), (2, 3, 6, 1)])
def test_leading_dimensions_are_a_batch(shape):
    x = torch.randn(shape).double()
    assert_close(layer("sparse")(x, WEIGHTS, 0.8, 3.0), obvious(x, WEIGHTS, 0.8, 3.0))


@pytest.mark.parametrize("sparse", [to_torch_coo_tensor, to_torch_csr_tensor, to_torch_csc_tensor])
def test_other_forms_of_a_graph(sparse):
    module, expected = WhittleMatern(0.8, 3.0), obvious(X, WEIGHTS, 0.8, 3.0)
    assert_close(module(X, EdgeIndex(EDGE_INDEX), WEIGHTS.repeat(2)), expected)
    assert_close(module(X, sparse(EDGE_INDEX, WEIGHTS.repeat(2), size=6)), expected)
    with pytest.raises(GraphError, match="its own weights"):
        module(X, sparse(EDGE_INDEX), WEIGHTS.repeat(2))


def test_gradients_reach_a_sparse_adjacency():
    def ours(weights):
        adjacency = torch.sparse_coo_tensor(EDGE_INDEX, weights.repeat(2), (6, 6))
        return WhittleMatern(0.8, 3.0)(X, adjacency)

    theirs, at = in_one(obvious, 1, 3.0)
    assert_close(functional.jacobian(ours, at), functional.jacobian(theirs, at))


@METHODS
@ALPHAS
def test_autocast_changes_nothing(method, alpha):
    def results(x):
        weights = WEIGHTS.float().requires_grad_()
        out = layer(method)(x, weights, 0.8, alpha)
        return out, *torch.autograd.grad(out.square().sum(), weights)

    half = X.bfloat16()
    expected = results(half.float())
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_close(results(half), expected)


@METHODS
def test_a_compiled_model(method):
    module = WhittleMatern(torch.nn.Parameter(torch.tensor(0.8)), 3.0, method=method)

    def loss(x):
        return module(x.sin(), EDGE_INDEX).square().sum()

    values = [f(X) for f in (loss, torch.compile(loss, backend="aot_eager"))]
    assert_close(*values)
    assert_close(*(torch.autograd.grad(value, module.kappa) for value in values))


def test_what_cannot_work_is_named():
    with pytest.raises(GraphError, match="edge_weight must be a tensor"):
        WhittleMatern()(X, EDGE_INDEX, np.ones(EDGE_INDEX.size(1)))
    with pytest.raises(SettingError, match=r"torch\.compile"):
        torch.jit.script(WhittleMatern())
    with pytest.raises(GraphError, match="not negative"):
        func.vmap(in_one(layer("sparse"), 1, 2.0)[0])(torch.stack([WEIGHTS, -WEIGHTS]))
