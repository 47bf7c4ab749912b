"""The search for a mode: Fisher scoring, with epochs of L-BFGS under each curvature."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg._internal import sizes
from bgrasp_pyg.errors import NumericalError
from bgrasp_pyg.inference.curvature import block_scales, hessian_at, uses_information
from bgrasp_pyg.inference.density import (
    Evaluator,
    LogDensity,
    imputing,
    is_slow,
    low_precision_form,
)
from bgrasp_pyg.inference.em import StochasticEM
from bgrasp_pyg.inference.mode import Mode
from bgrasp_pyg.inference.preconditioner import LEAST_CURVATURE, Preconditioner
from bgrasp_pyg.inference.transforms.base import Transformed
from bgrasp_pyg.inference.transforms.pooling import (
    BartlettFactor,
    PartialCentring,
    pooling_transforms,
)
from bgrasp_pyg.linalg.arrowhead import Arrowhead

ITERATIONS_PER_EPOCH = 10
# The least epochs under one curvature, and the most curvatures: in closed form, and by differences.
_EPOCHS, _ROUNDS = {True: 2, False: 15}, {True: 30, False: 7}
# The time allowed for computing curvatures. After that, L-BFGS keeps the last one.
_SECONDS_FOR_CURVATURES, _FEWEST_ROUNDS = 30.0, 3
_SECONDS_FOR_A_HESSIAN = 5.0
# A search that is this many rounds' gains short of its goal gives up.
_HOPELESS = 20.0
# In nats, in all and per unknown: a round that can gain no more is the last.
_SETTLED, _SETTLED_PER_UNKNOWN = 0.3, 1e-3
# The RMS gradient, in posterior sds, above which a search that gains nothing has stalled.
_LARGEST_FINAL_GRADIENT = 0.1
# Nearer the mode than this many tolerances, a low-precision value sends line searches astray.
_LOW_PRECISION_SLACK = 30.0
_SAVED = (
    "losses",
    "converged",
    "stalled",
    "is_settled",
    "is_low_precision",
    "rounds",
    "epochs",
    "ahead",
    "relaxation",
    "round_gain",
)


class Search:
    """The search for a mode: L-BFGS, preconditioned by the Fisher information.

    It runs in rounds. Each round recomputes the curvature and the coordinates of the pooled values,
    until the search ``is_settled``. Later epochs keep the last of those. A density with no
    information matrix and no pooled values needs no rounds.

    Args:
        tolerance: See `MapModule`.
        held: Coordinates that stay as they are.
        needs_curvature: Has rounds in any case, so that ``mode`` ends with a curvature.
        redraws: Whether a density that imputes draws its gaps anew, by `StochasticEM`.

    Attributes:
        losses: Minus the log density at the start and after each epoch.
        log_evidence, ahead: As of the last round, and what Newton's step could gain there.
    """

    def __init__(
        self,
        mode: Mode,
        tolerance: float | None = None,
        held: Sequence[int] | np.ndarray = (),
        needs_curvature: bool = False,
        redraws: bool = True,
    ) -> None:
        density = mode.density
        self.mode, self.held = mode, np.array(held, dtype=int)
        self.is_large = density.dim > sizes.LOOSE_MAP_ABOVE
        self.is_closed_form = uses_information(density, False)
        slow = is_slow(density)
        # With expensive epochs, the last few nats along a curved ridge would take most of the time.
        loose = (1e-3 if self.is_large and slow else 1e-4) if self.is_closed_form else 1e-5
        self.least_gain = density.dim * (tolerance or (loose if self.is_large or slow else 1e-9))
        self.small_gain = max(_SETTLED, _SETTLED_PER_UNKNOWN * density.dim)
        has_rounds = self.is_closed_form or needs_curvature or bool(density.geometry.scaled)
        gaps, self.is_final = imputing(density), not needs_curvature
        self.em = StochasticEM(gaps, redraws) if gaps else None
        has_rounds |= self.redraws
        # Coordinates that the caller has chosen stay.
        self.is_settled = not has_rounds or bool(density.transforms) or mode.curvature is not None
        self.offset = torch.nn.Parameter(torch.zeros_like(mode.point))
        self.optimizer = torch.optim.LBFGS(
            [self.offset], history_size=30, tolerance_change=1e-12, line_search_fn="strong_wolfe"
        )
        self.losses: list[float] = []
        self.converged = self.stalled = self.is_low_precision = False
        self.rounds, self.epochs, self.log_evidence, self.ahead = 0, 0, math.nan, math.inf
        self.relaxation, self.round_gain, self.last_move = 1.0, math.inf, math.inf

    def begin(self, device: Any = "cpu", saved: dict[str, Any] | None = None) -> None:
        self.device, mode = str(device), self.mode
        if saved is not None:
            self._load(saved)
            return
        if not self.is_settled and self.is_closed_form:
            self._begin_round()
        elif mode.curvature is not None:
            self._restart(mode.preconditioner(self.held))
        else:
            held = self.held
            if self.em and not self.is_settled:
                self.em.impute(mode.position, [1, 0])
            if not self.is_settled:  # The spreads wait for a curvature, which gives their shares.
                geometry, held = mode.density.geometry, np.append(held, mode.spreads)
                halves = [np.full(of.block.stop - of.block.start, 0.5) for of in geometry.scaled]
                mode.reparameterize(pooling_transforms(geometry, mode.point.numpy(), halves))
            self._restart(self._by_blocks(held))
            self.is_low_precision = self.is_large and self.low_precision is not None
        self.losses = [-self.evaluate(mode.point)[0]]

    @property
    def redraws(self) -> bool:
        return self.em is not None and self.em.is_active

    @property
    def is_over(self) -> bool:
        return self.converged or self.stalled

    def epoch(self, step: Callable[..., Any] | None = None) -> None:
        """``step`` is the optimizer's, or Lightning's wrapper of it."""
        step, settings = step or self.optimizer.step, self.optimizer.param_groups[0]
        before, iterations = self._loss_and_gradient(), ITERATIONS_PER_EPOCH
        if self.mode.curvature is not None and not self.optimizer.state:
            # L-BFGS would shorten its first step, which under a curvature is Newton's.
            assert self.offset.grad is not None
            settings.update(lr=max(float(self.offset.grad.abs().sum()), 1), max_iter=1, max_eval=25)
            step(closure=self._loss_and_gradient)
            iterations -= 1
        settings.update(lr=1, max_iter=iterations, max_eval=25 * iterations)
        step(closure=self._loss_and_gradient)
        self.losses.append(float(self._loss_and_gradient()))
        self.mode.point, self.mode.value = self._point(), -self.losses[-1]
        gain, self.epochs = float(before) - self.losses[-1], self.epochs + 1
        self.round_gain += gain
        if self.is_low_precision:
            if gain < _LOW_PRECISION_SLACK * self.least_gain:
                self.is_low_precision = False
                self._restart(self.root)
                self.losses[-1] = float(self._loss_and_gradient())
        elif not self.is_settled:
            if gain < self.small_gain or self.epochs >= self._epochs_per_round:
                self._begin_round()
        else:
            self._polish(gain)

    def _polish(self, gain: float) -> None:
        """After the rounds. Where the model misfits, the information is a poor guide. So the
        Hessian takes its place once L-BFGS has spent as many gradients as that costs."""
        density = self.mode.density
        is_quick = density.num_parameters * density.nominal_seconds <= _SECONDS_FOR_A_HESSIAN
        may_renew = is_quick and self.is_closed_form and self.mode.curvature is not None
        if gain < self.least_gain:
            self.converged = self._final_gradient() <= _LARGEST_FINAL_GRADIENT
            # A bad history can stall L-BFGS, so it gets one epoch without it.
            self.stalled = not self.converged and self.epochs == 1 and len(self.losses) > 2
            self._restart(self._by_hessian() if may_renew and not self.is_over else self.root)
        elif may_renew and self.epochs * ITERATIONS_PER_EPOCH > max(density.num_parameters, 50):
            self._restart(self._by_hessian())

    def _by_hessian(self) -> Preconditioner:
        hessian = hessian_at(self.evaluate, self.mode.point, central=False)
        return Preconditioner.of(hessian, LEAST_CURVATURE, self.held)

    @property
    def _epochs_per_round(self) -> float:
        """About as many as cost what a curvature does."""
        if not self.is_closed_form:
            return _EPOCHS[False]
        epoch_seconds = ITERATIONS_PER_EPOCH * self.mode.density.nominal_seconds
        return max(_seconds(self.root) / epoch_seconds, _EPOCHS[True])

    def _begin_round(self) -> None:
        mode = self.mode
        if self.em:
            self.em.impute(mode.position, self.rounds)
        before = vars(mode).copy()
        try:
            mode.recentre(self.device, self.relaxation)
        except NumericalError:  # Toward an unbounded density, the last curvature must serve.
            if not self.rounds:
                raise
            vars(mode).update(before)
            self.is_settled = True
            return
        mode.value, gradient = Evaluator(mode.density, self.device)(mode.point)
        root, slopes = mode.preconditioner(self.held), gradient.numpy()
        ahead = float(np.square(root.transposed(slopes)).sum()) / 2
        self.rounds += 1
        affordable = max(_SECONDS_FOR_CURVATURES / _seconds(root), _FEWEST_ROUNDS)
        most = min(_ROUNDS[self.is_closed_form], affordable)
        evidence = mode.value + ahead * (ahead < self.small_gain) - root.log_determinant / 2
        # Where the model misfits, the information can promise gains that no step delivers.
        moved = max(self.round_gain, abs(evidence - self.log_evidence))
        is_stuck = moved < self.small_gain and not self.redraws
        self.is_settled = ahead < self.small_gain or is_stuck or self.rounds >= most
        # With weak data the spreads and the shares can overshoot each other without end.
        if ahead > self.ahead and self.rounds > 2 and not self.redraws:
            self.relaxation /= 2
        if self.em and self.redraws:
            self.em.observe(ahead, self.small_gain)
            wanted = min(self.em.rounds_for_final_mode(_seconds(root)), most)
            if self.is_final and self.is_closed_form and self.rounds < wanted:
                self.em.is_active, self.is_settled = True, False
        self.last_move = moved
        self.ahead, self.log_evidence, self.round_gain = ahead, evidence, 0.0
        # An exponential's curvature grows by its slope, so this keeps each step within about 1.
        self._restart(root if self.is_settled else mode.preconditioner(self.held, np.abs(slopes)))

    def _by_blocks(self, held: np.ndarray) -> Preconditioner:
        """The scalars are thousands of times stiffer than one edge, which would stall L-BFGS."""
        scales = block_scales(Evaluator(self.mode.density, self.device), self.mode.point)
        return Preconditioner.of(Arrowhead(scales.numpy() ** -2), held=held)

    def _restart(self, root: Preconditioner) -> None:
        density = self.mode.density
        self.root, self.origin, self.epochs = root, self.mode.point, 0
        self.evaluate, cheaper = Evaluator(density, self.device), low_precision_form(density)
        self.low_precision = None if cheaper is None else Evaluator(cheaper, self.device)
        self.offset.data.zero_()
        self.optimizer.state.clear()
        self._last: tuple[Tensor, float, Tensor] | None = None

    def _point(self) -> Tensor:
        shift = self.root.apply(self.offset.detach().cpu().numpy())
        shift[self.held] = 0.0
        return self.origin + torch.from_numpy(shift)

    def _final_gradient(self) -> float:
        root = self._by_blocks(self.held) if self.mode.curvature is None else self.root
        whitened = root.transposed(self.evaluate(self.mode.point)[1].numpy())
        return float(np.sqrt(np.mean(whitened**2)))

    def _loss_and_gradient(self) -> Tensor:
        offset = self.offset.detach().cpu()
        if self._last is None or not torch.equal(self._last[0], offset):
            evaluate = (self.is_low_precision and self.low_precision) or self.evaluate
            try:
                value, gradient = evaluate(self._point())
                gradient = torch.from_numpy(self.root.transposed(gradient.numpy()))
            except NumericalError:
                # The line search backs away from a large loss, but an infinite one turns it to NaN.
                value, gradient = -self.losses[-1] - abs(self.losses[-1]) - 1e3, 0 * offset
            self._last = (offset.clone(), value, gradient)
        self.offset.grad = -self._last[2].to(self.offset.device)
        return self.offset.new_tensor(-self._last[1])

    def state_dict(self) -> dict[str, Any]:
        transforms = self.mode.density.transforms
        centrings = [each for each in transforms if isinstance(each, PartialCentring)]
        factors = [each for each in transforms if isinstance(each, BartlettFactor)]
        state = {name: getattr(self, name) for name in (*_SAVED, "log_evidence", "origin")}
        state |= {"point": self.mode.point, "has_curvature": self.mode.curvature is not None}
        state["centrings"] = [(torch.from_numpy(each.shares), each.origin) for each in centrings]
        state["householder"] = [torch.from_numpy(each.householder) for each in factors]
        if self.em:
            state |= {"gaps": self.em.gaps.gaps, "redraws": self.redraws}
        if not self.is_over:
            state |= {"root": self.root.state_dict(), "offset": self.offset.data}
            state["optimizer"] = self.optimizer.state_dict()
        return state

    def _load(self, saved: dict[str, Any]) -> None:
        mode, geometry = self.mode, self.mode.density.geometry
        if not mode.density.transforms and (saved["centrings"] or saved["householder"]):
            position = saved["point"].numpy().copy()
            position[mode.spreads] = [origin for _, origin in saved["centrings"]]
            shares = [each.numpy() for each, _ in saved["centrings"]]
            vectors = [each.numpy() for each in saved["householder"]]
            transforms = pooling_transforms(geometry, position, shares, vectors)
            mode.density = Transformed(mode.density, transforms)
        if self.em:
            self.em.gaps.gaps, self.em.is_active = saved["gaps"], saved["redraws"]
            self.em.last_shift = saved["ahead"]
        if "root" in saved:
            mode.point = saved["origin"]
            self._restart(Preconditioner.from_state_dict(saved["root"]))
            self.offset.data.copy_(saved["offset"])
            self.optimizer.load_state_dict(saved["optimizer"])
        if saved["has_curvature"]:  # The preconditioner holds all that the search needs of it.
            mode.curvature = Arrowhead(np.ones(len(mode.point)))
        mode.point = saved["point"]
        vars(self).update({name: saved[name] for name in (*_SAVED, "log_evidence")})


def _seconds(root: Preconditioner) -> float:
    """Nominal, of a curvature in closed form."""
    return sizes.SECONDS_PER_CURVATURE + sizes.SECONDS_PER_ENTRY * len(root.head) ** 2


def find_mode(
    density: LogDensity,
    start: Tensor,
    device: str = "cpu",
    redraws: bool = True,
    tolerance: float = 0.0,
    most_rounds: float = math.inf,
    goal: float = -math.inf,
    held: Sequence[int] | np.ndarray = (),
) -> Search:
    """Takes rounds until they settle, or until one could gain less than ``tolerance`` nats.

    The mode then has a curvature, and the search an evidence. A model that only matters if its
    evidence reaches a ``goal`` is given up once it is clear that it will not.
    """
    search = Search(Mode.at(density, start), held=held, needs_curvature=True, redraws=redraws)
    search.small_gain = max(search.small_gain, tolerance)
    search.begin(device)
    while not search.is_settled and search.rounds < most_rounds:
        if goal - search.log_evidence > _HOPELESS * search.last_move and not search.redraws:
            break
        search.epoch()
    return search


def mode_of(density: LogDensity, start: Tensor, device: str = "cpu") -> Mode:
    return find_mode(density, start, device).mode


def maximize(
    mode: Mode, device: str = "cpu", epochs: int = 15, held: Sequence[int] | np.ndarray = ()
) -> None:
    """Moves ``mode`` in its own coordinates, under its own curvature or else a diagonal one."""
    search = Search(mode, held=held)
    search.is_settled, search.least_gain = True, max(search.least_gain, search.small_gain / 100)
    search.begin(device)
    while len(search.losses) <= epochs and not search.is_over:
        search.epoch()
