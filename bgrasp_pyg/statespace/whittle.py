"""Whittle's information matrix for the covariance of the readings, in closed form.

With ``H(w) = (i w + K)^-1``, the forcing's spectrum C(w), the observation matrix Z and the noise's
covariance R, readings at steps of 1 have the spectrum and, per row, the information::

    S(w) = sum over k of Z H C H* Z' at w + 2 pi k, plus R, plus that of any states read
    F[a, b] = mean over w of tr(S^-1 dS_a S^-1 dS_b) / 2

Nearly every dS is a sum of terms ``u v* + v u*``, so F needs only inner products of the whitened
u and v. Those are differences of columns of a few matrices, whose Gram matrices hold them all.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from bgrasp_pyg.dynamics.hidden import HiddenStates
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.statespace.innovations import Innovations

# The mean over w is a trapezoid rule in log tan(w / 2), whose error falls as exp(-pi^2 / spacing).
# Its spacing and its highest point, for a search and for a posterior.
_RULES = ((1.3, 1.8), (0.8, 2.4))
# Rows of F that are made at once, so that their work arrays stay in the cache.
_CHUNK = 32
# In coordinates. Past this, memory sets the pace, and a search needs few digits.
_SINGLE_PRECISION_ABOVE = 1500
# Past this the finer rule takes a minute, and moves the weights' sds by a few percent at most.
_COARSE_ABOVE = 2500
_ALIASES, _MOST_ALIASES = 100, 5
# A frequency with a smaller weight takes fewer aliases.
_MINOR_SHARES = (0.1, 0.02)


class Information(NamedTuple):
    """F ``[P, P]``, and ``variances [channels, P]``: the slopes of the log variance of each
    whitened one-step error."""

    matrix: Tensor
    variances: Tensor


class _Columns(NamedTuple):
    """The vectors ``basis[:, plus] - basis[:, minus]``. The basis ends with a column of zeros."""

    basis: Tensor
    plus: Tensor
    minus: Tensor

    def rows(self, matrix: Tensor | None = None) -> Tensor:
        """The vectors, or ``matrix`` times them, as rows."""
        product = (self.basis.T if matrix is None else self.basis.T @ matrix.T).contiguous()
        return product[self.plus].sub_(product[self.minus])

    def single(self) -> "_Columns":
        return self._replace(basis=self.basis.to(torch.complex64))


@dataclass(frozen=True)
class Whittle:
    """The coordinates of F are those of `sizes`, in that order.

    Attributes:
        rates, own: K and the nodes' own part of the forcing's intensity, per unit of time.
        operator, noise: Z and R, of the channels that are read.
        length: Rows in a series, which sets the lowest frequency that matters.
        ties: A matrix ``[N, N]`` and pairs ``[2, count]``. With q the difference of a pair's
            columns, the intensity moves by ``q q'`` for each pair, and by ``2 e e'`` for each node.
        moved: For each further coordinate, the process after a small step in its forcing or its
            hidden states alone, and that step.
        slow: The hidden states whose ``reads`` are coordinates.
    """

    process: Process
    rates: Tensor
    own: Tensor
    operator: Tensor
    noise: Tensor
    form: Innovations
    step: float
    length: float
    has_gain: bool = False
    ties: tuple[Tensor, Tensor] | None = None
    moved: Sequence[tuple[Process, float]] = field(default_factory=tuple)
    slow: HiddenStates | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """The first three and ``noise`` and ``gain`` are logarithms: of each weight, each node's
        kappa^2, and the sds of its own forcing, of each channel's noise, and of all it reads."""
        nodes, loadings, channels = self.process.num_nodes, self.process.loadings, len(self.noise)
        return {
            "weights": len(self.process.weights),
            "decay": nodes,
            "forcing": nodes,
            "loadings": 0 if loadings is None else loadings.numel(),
            "pairs": 0 if self.ties is None else self.ties[1].size(1),
            "diagonal": 0 if self.ties is None else nodes,
            "noise": channels,
            "gain": channels * self.has_gain,
            "slow_loadings": 0 if self.slow is None else nodes * len(self.slow.rates),
            "moved": len(self.moved),
        }

    def information(self, is_precise: bool = True) -> Information:
        """The coarser form takes a third of the time or less, and serves a search."""
        total, dense = sum(self.sizes.values()), len(self.moved)
        is_single = not is_precise and total > _SINGLE_PRECISION_ABOVE
        is_precise = is_precise and total <= _COARSE_ABOVE
        fastest = self.step * float(self.rates.diagonal().max())
        most = _MOST_ALIASES if is_precise else 1 + (fastest > 2)
        minor = _MINOR_SHARES[is_precise]
        count = min(math.ceil(math.sqrt(2 * fastest + 1e-9)), most)
        matrix = torch.zeros(total, total, dtype=torch.float32 if is_single else torch.float64)
        variances = self.noise.new_zeros(len(self.noise), total)
        for frequency, share in frequency_nodes(self.length, *_RULES[is_precise]):
            terms, changes = self._terms(frequency, count if share > minor else int(is_precise))
            cast = [(places, u.single(), v.single()) for places, u, v in terms if is_single]
            for (rows, *left), (columns, *right) in combinations_with_replacement(cast or terms, 2):
                _add_products(matrix[rows, columns], share, *left, *right)
            for places, u, v in terms:
                conjugate = share * v.rows().conj()
                variances[:, places] += 2 * (u.rows() * conjugate).real.T
                for k, change in enumerate(changes, start=total - dense):
                    matrix[k, places] += (u.rows(change) * conjugate).real.sum(1)
            if dense:
                flat = torch.stack(changes).flatten(1)
                matrix[-dense:, -dense:] += share / 4 * (flat @ flat.mH).real
                variances[:, -dense:] += share * torch.stack([c.diagonal().real for c in changes]).T
        process, scale = self.process, self.noise.new_ones(total)
        scale[: len(process.weights) + process.num_nodes] = torch.cat(
            [process.weights, process.decay]
        )
        matrix = (matrix + matrix.T).double()
        return Information(matrix.mul_(scale).mul_(scale[:, None]), variances * scale)

    def _terms(
        self, frequency: float, alias_count: int
    ) -> tuple[list[tuple[slice, _Columns, _Columns]], list[Tensor]]:
        """Each term's coordinates with their whitened u and v, and the whitened dS of ``moved``."""
        process, step = self.process, self.step
        whitener, identity = self.form.response(frequency), process.identity + 0j
        read, spectrum = whitener @ (self.operator + 0j), whitener @ (self.noise + 0j)
        noise, terms = spectrum, []
        changes = [0 * identity[: len(noise), :1] * noise[:1] for _ in self.moved]
        if process.hidden:
            own = self._hidden_spectrum(process, frequency)
            spectrum = spectrum + read @ own @ (self.operator.T + 0j)
            for k, (other, distance) in enumerate(self.moved):
                if (change := (self._hidden_spectrum(other, frequency) - own) / distance).any():
                    changes[k] = read @ change @ read.mH
        forced = [self.own] + ([] if process.loadings is None else [process.loadings])
        forced += [] if self.ties is None else [self.ties[0] / 2, process.identity]
        shapes, places = torch.cat(forced, dim=1) + 0j, self._places()
        for alias, weight in aliases(frequency, alias_count):
            transfer = torch.linalg.inv(1j * alias * identity + step * self.rates)
            left, power = read @ transfer, step * weight * process.forcing_power(alias / step)
            right = power * left @ (process.intensity + 0j) @ transfer.mH
            pulled = [left] if self.ties is None else [left, left @ (self.ties[0] + 0j)]
            u = _Columns(_basis(*pulled), *places[:2])
            v = _Columns(_basis(step * right, power * left @ shapes), *places[2:])
            terms.append((slice(0, len(u.plus)), u, v))
            spectrum = spectrum + right @ (self.operator.T + 0j)
            for k, (other, distance) in enumerate(self.moved):
                after = step * weight * other.forcing_power(alias / step) * other.intensity
                if (change := (after - power * process.intensity) / distance).any():
                    changes[k] = changes[k] + left @ (change + 0j) @ left.mH
        count = len(noise) * (1 + self.has_gain)
        every, zero = torch.arange(count), torch.full((count,), -1)
        u = _Columns(_basis(whitener), every % len(noise), zero)
        v = _Columns(_basis(noise, spectrum) if self.has_gain else _basis(noise), every, zero)
        first = terms[0][0].stop
        terms.append((slice(first, first + count), u, v))
        if self.slow is not None and self.slow.reads is not None:
            driven = read @ (self.slow.reads + 0j) @ self.slow.spectrum(frequency, step)
            nodes, drivers = torch.from_numpy(np.indices(self.slow.reads.shape).reshape(2, -1))
            zero, first = torch.full_like(nodes, -1), first + count
            u, v = _Columns(_basis(read), nodes, zero), _Columns(_basis(driven), drivers, zero)
            terms.append((slice(first, first + len(nodes)), u, v))
        return terms, changes

    def _hidden_spectrum(self, process: Process, frequency: float) -> Tensor:
        """``[N, N]``, of the hidden states that the nodes read."""
        total = 0j * process.identity
        for states in process.hidden:
            if states.reads is not None:
                reads = states.reads + 0j
                total = total + reads @ states.spectrum(frequency, self.step) @ reads.T
        return total

    def _places(self) -> Tensor:
        """``[4, coordinates]``: the columns that u and then v add and subtract; -1 for none."""
        process, size = self.process, self.process.num_nodes
        (source, target), nodes = process.edges, torch.arange(size)
        drivers = 0 if process.loadings is None else process.loadings.size(1)
        kinds: list[list[Tensor | int]] = [
            [target, -1 if process.directed else source, source, target],
            [nodes, -1, -1, nodes],
            [nodes, -1, size + nodes, -1],
            [
                nodes.repeat_interleave(drivers),
                -1,
                2 * size + torch.arange(drivers).repeat(size),
                -1,
            ],
        ]
        if self.ties is not None:
            (i, j), first = self.ties[1], 2 * size + drivers
            kinds += [
                [size + i, size + j, first + i, first + j],
                [nodes, -1, first + size + nodes, -1],
            ]
        rows = (torch.broadcast_tensors(*map(torch.as_tensor, kind)) for kind in kinds)
        return torch.cat([torch.stack(each) for each in rows], dim=1)


def frequency_nodes(length: float, spacing: float, highest: float) -> Iterator[tuple[float, float]]:
    """Frequencies in (0, pi), and weights that sum to 1, for a series of ``length`` rows."""
    count = math.ceil((highest + math.log(max(length, 2) / math.pi)) / spacing)
    logs = highest - spacing * np.arange(-20, count + 20)
    shares = 1 / np.cosh(logs)
    # The rule's own points beyond either end count with the last one that is kept.
    shares = np.add.reduceat(shares / shares.sum(), [0, *range(21, count + 20)])
    frequencies = 2 * np.arctan(np.exp(logs[20:-20]))
    yield from zip(frequencies.tolist(), shares.tolist(), strict=True)


def aliases(frequency: float, count: int) -> list[tuple[float, float]]:
    """The frequency itself, and ``count`` that stand for its aliases ``w + 2 pi k``, with weights.

    A term of the spectrum is x^2 times a smooth function of ``x = 1 / (w + 2 pi k)``. So these are
    Gauss's nodes for the masses x^2 at those x (Golub and Welsch 1969).
    """
    if not count:
        return [(frequency, 1.0)]
    x = 1 / (frequency + 2 * math.pi * np.r_[-_ALIASES:0, 1 : _ALIASES + 1])
    total = (2 * math.sin(frequency / 2)) ** -2 - frequency**-2 if frequency > 1e-3 else 1 / 12
    x, masses = np.append(x, 0), np.append(x**2, total - x @ x)
    basis = np.linalg.qr(np.sqrt(masses)[:, None] * np.vander(x, count, increasing=True)).Q
    nodes, vectors = np.linalg.eigh(basis.T @ (x[:, None] * basis))
    nodes = np.where(np.abs(nodes) < 1e-6, 1e-6, nodes)
    weights = total * vectors[0] ** 2 / nodes**2
    return [(frequency, 1.0), *zip((1 / nodes).tolist(), weights.tolist(), strict=True)]


def _basis(*matrices: Tensor) -> Tensor:
    return torch.cat([*matrices, torch.zeros_like(matrices[0][:, :1])], dim=1)


def _add_products(
    target: Tensor, weight: float, u: _Columns, v: _Columns, other_u: _Columns, other_v: _Columns
) -> None:
    """Adds ``weight * tr(dS_a dS_b) / 2``, for each a of one term and each b of another.

    A term with itself fills only what its transpose will not.
    """
    pairs = [
        (right.rows(u.basis.mH).T.contiguous(), other.rows(v.basis.mH).mH.contiguous())
        for right, other in ((other_v, other_u), (other_u, other_v))
    ]
    for first in range(0, len(target), _CHUNK):
        rows, columns = slice(first, first + _CHUNK), slice(first if u is other_u else 0, None)
        first_term, second = (
            of_u[u.plus[rows], columns].sub_(of_u[u.minus[rows], columns])
            * of_v[v.plus[rows], columns].sub_(of_v[v.minus[rows], columns])
            for of_u, of_v in pairs
        )
        products = first_term.add_(second).real
        if u is other_u:
            products[:, :_CHUNK] /= 2
        target[rows, columns].add_(products, alpha=weight)
