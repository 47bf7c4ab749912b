"""The linear system's response, and the delays' convolution and information, against slow ways."""

import numpy as np
import pytest
import torch
from scipy import integrate

import bgrasp_pyg as bg
from bgrasp_pyg.dynamics.system import LinearSystem
from bgrasp_pyg.fitting.prepare.driving import with_given
from bgrasp_pyg.fitting.prepare.lags import with_lags
from bgrasp_pyg.likelihood import driven_information
from bgrasp_pyg.likelihood.general import General
from bgrasp_pyg.linalg.convolution import convolve
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.problem import Problem
from scripts import physical
from tests.likelihood.test_information import assert_close_matrices


def test_the_response_solves_the_differential_equation():
    drift, gains = torch.randn(4, 4).double() - 2 * torch.eye(4), torch.randn(4, 2).double()
    force, times = torch.randn(9, 2).double(), 0.3 * np.arange(5)
    found = LinearSystem(drift, gains, 0 * drift).response(force, 0.3, [5, 4])
    for own, response in zip(force.split([5, 4]), found.split([5, 4]), strict=True):

        def slope(t, x, own=own):
            pull = [np.interp(t, times[: len(own)], column) for column in own.T]
            return drift.numpy() @ x + gains.numpy() @ pull

        solved = integrate.odeint(slope, np.zeros(4), times[: len(own)], tfirst=True, rtol=1e-10)
        assert response.numpy() == pytest.approx(solved[:, :2], abs=1e-6)


@pytest.mark.parametrize("compiled", [True, False])
def test_the_convolution_in_value_and_gradient(compiled):
    taps, series = torch.randn(3, 5).double().requires_grad_(), torch.randn(3, 21).double()
    slow = (series.unfold(1, 5, 1) * taps.flip(1)[:, None]).sum(2)
    quick, weights = convolve(taps, series, compiled), torch.randn_like(slow)
    torch.testing.assert_close(quick, slow)
    torch.testing.assert_close(*(torch.autograd.grad(v, taps, weights) for v in (quick, slow)))


def test_the_delays_information_by_frequency_is_that_by_time(monkeypatch):
    model = bg.Model(directed="listed", delays=True, per_node=["gain"])
    problem = with_given(Problem.of(physical.river(0)[0], "listed"), model, np.ones(1500, bool))
    problem = with_lags(problem, problem)
    density = General(problem, Layout(problem, model))
    quick = density.information(density.start()).without_leaves().matrix
    monkeypatch.setattr(driven_information, "by_frequency", driven_information.by_time)
    slow = density.information(density.start()).without_leaves().matrix
    (part,) = density.layout.structure.at_seam("force")

    def reported(position):
        parameters = density.layout.unpack(position)
        return torch.cat([parameters.weights, part.travel_times(parameters.values)])

    slopes = torch.autograd.functional.jacobian(reported, density.start()).numpy()
    sds = [np.sqrt(np.diag(slopes @ np.linalg.solve(own, slopes.T))) for own in (quick, slow)]
    assert not np.array_equal(*sds) and sds[0] == pytest.approx(sds[1], rel=0.05)
    assert_close_matrices(quick, slow, 0.05, 0.2)
