"""Training parts of a kernel to predict rows from their nearest neighbours.

The likelihood serves the rows with the least noise, and sees mostly the shortest range. This serves the squared
error, on scattered rows and in gaps.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping

import torch
from torch import Tensor

from .._approximation.conditioning import EmbeddedRows, condition_within
from .._approximation.hyperparameters import Hyperparameters
from .._data.observations import Observations
from .._kernels.covariance import Covariance
from .._kernels.flexible import Smoothness
from .._kernels.geometry import Geometry
from .._linalg.factor import NUGGET, effective_noise
from .._progress import Progress
from .._runtime import Random
from .._selection.neighbors import search_among
from .settings import (
    ADAM_RATES,
    BATCH,
    GAP_BATCH,
    GAP_DRAWS,
    GAP_TRAINING_NEIGHBORS,
    GAP_WEIGHT,
    GEOMETRY_DENSITY,
    GEOMETRY_NEIGHBORS,
    GEOMETRY_RATE,
    GEOMETRY_ROUNDS,
    LEAST_PART_GAIN,
    LEVEL_RATE,
    LINEAR_BEYOND,
    MAP_PRIOR,
    MAP_RATE,
    PRUNING_TERMS,
    SMOOTHNESS_DENSITY,
    SMOOTHNESS_NEIGHBORS,
    SMOOTHNESS_RATE,
    SMOOTHNESS_STEPS,
    STEPS_FOR_EACH_ROUND,
    TRAINED_ROWS,
    WARP_PRIOR,
)
from .trial import Errors, random_gaps


class LocalErrors:
    """Adam on small batches of rows. `log_factors` are trained too: on the kernel, and on the noise relative to it."""

    def __init__(self, state: Hyperparameters, rows: Observations, seed: int) -> None:
        rows, self._random = rows[:TRAINED_ROWS], Random(seed, rows.x.device)
        self.x, self._residual = rows.x.double(), state.residual(rows)
        self._prior = state.covariance.prior_at(self.x[:1])
        self._noise = effective_noise(state.row_noise(rows), self._prior)
        self._weights = None if rows.counts is None else rows.counts.double().clamp_max(1)
        self.log_factors = self.x.new_zeros(2).requires_grad_()
        self._levels: dict[int, Tensor] = {}

    @torch.no_grad()
    def scattered_sets(self, points: Tensor, terms: int, count: int) -> Tensor:
        """Random rows' neighbours among all the others, and then the rows themselves."""
        own = self._random.subset(len(points), terms)
        near = search_among(points, 0)(points[own], min(count + 1, len(points)))
        place = (near == own[:, None]).byte().argmax(1, keepdim=True)
        return torch.cat([near.scatter(1, place, near[:, -1:])[:, :-1], own[:, None]], 1)

    @torch.no_grad()
    def gap_sets(self, points: Tensor, terms: int, count: int) -> Tensor:
        """The same for rows inside random gaps, with neighbours outside them."""
        inside, outside = random_gaps(points, self._random)
        own = inside[self._random.subset(len(inside), terms)]
        return torch.cat([outside[search_among(points[outside], 0)(points[own], count)], own[:, None]], 1)

    def of(self, covariance: Covariance, embed: Callable[[Tensor], Tensor], sets: Tensor) -> Errors:
        """With all outputs as one."""
        # A row in several sets is embedded for each: finding the distinct ones costs more, and waits for the device.
        numbers = torch.arange(min(len(self.x), sets.numel()), device=sets.device)
        used, places = (numbers, sets) if len(numbers) == len(self.x) else (sets.flatten(), numbers.view_as(sets))
        scale, noise = self.log_factors.exp()
        table = EmbeddedRows(
            embed(self.x.index_select(0, used)),
            self._residual[used],
            noise * self._noise[used] + NUGGET * self._prior,
        )
        errors, variances = condition_within(covariance, table, places, 0)
        weights = 1 if self._weights is None else (own := self._weights[sets[:, -1], None]) / own.mean()
        return Errors(errors.square().mean(1, keepdim=True) * weights, scale * variances[:, None] * weights)

    def loss(self, covariance: Covariance, embed: Callable[[Tensor], Tensor], sets: Tensor, density: float) -> Tensor:
        """Half the log mean squared error, with a share of `density` so that the variances have a meaning."""
        found = self.of(covariance, embed, sets)
        now = found.squares.detach().mean().nan_to_num(0, 0).clamp_min(1e-100)
        level = self._levels[sets.shape[1]] = self._levels.get(sets.shape[1], now).lerp(now, LEVEL_RATE)
        softened = LINEAR_BEYOND * ((1 + 2 * found.squares / level / LINEAR_BEYOND).sqrt() - 1)
        return (1 - density) * softened.mean() / 2 + density * found.density().mean()

    @torch.enable_grad()
    def descend(self, rates: Mapping[Tensor, float], losses: Iterable[Tensor], steps: int) -> None:
        """One step for each of `losses`, at rates that fall to zero over the second half."""
        # `torch.optim` would first spend over a second on importing the compiler.
        parts = [part for part in rates if part.requires_grad and part.numel()]
        sizes = [part.numel() for part in parts]
        rate = torch.cat([part.new_full((part.numel(),), rates[part]) for part in parts])
        mean, square = torch.zeros_like(rate), torch.zeros_like(rate)
        for step, loss in enumerate(losses, 1):
            grads = torch.autograd.grad(loss, parts, materialize_grads=True)
            grad = torch.cat([part.flatten() for part in grads]).nan_to_num_(0, 0, 0)
            mean.lerp_(grad, max(ADAM_RATES[0], 1 / step))
            square.lerp_(grad.square(), max(ADAM_RATES[1], 1 / step))
            moves = rate * min(1, 2 - 2 * (step - 1) / steps) * mean / (square.sqrt() + 1e-8)
            for part, move in zip(parts, moves.split(sizes), strict=True):
                part.data.sub_(move.view_as(part))


def _batches(sets: Tensor, size: int, count: int) -> Iterator[Tensor]:
    size = min(size, len(sets))
    for step in range(count):
        start = step * size % (len(sets) - size + 1)
        yield sets[start : start + size]


def train_geometry(
    errors: LocalErrors, geometry: Geometry, plain: Covariance, effort: float, progress: Progress
) -> None:
    """`plain` is the kernel without the geometry. The neighbours are found again in each round."""
    rounds, steps = (max(2, round(count * effort**0.5)) for count in (GEOMETRY_ROUNDS, STEPS_FOR_EACH_ROUND))

    def losses() -> Iterator[Tensor]:
        for _ in range(rounds):
            sets = _sets_behind(errors, geometry, plain, steps * BATCH)
            for batch in _batches(sets, BATCH, steps):
                warps, mixing = geometry.roughness()
                loss = errors.loss(plain, functools.partial(plain.behind, geometry), batch, GEOMETRY_DENSITY)
                yield loss + (WARP_PRIOR * warps + MAP_PRIOR * mixing) / min(len(errors.x), rounds * steps * BATCH)
            progress.tick()

    mixing_rate = GEOMETRY_RATE * MAP_RATE / errors.x.shape[1] ** 0.5
    rates = dict.fromkeys([geometry.log_scales, geometry.log_slopes, errors.log_factors], GEOMETRY_RATE)
    errors.descend({**rates, geometry.left: mixing_rate, geometry.right: mixing_rate}, losses(), rounds * steps)
    _drop_idle_parts(errors, geometry, plain)


@torch.no_grad()
def _sets_behind(errors: LocalErrors, geometry: Geometry, plain: Covariance, terms: int) -> Tensor:
    points = plain.coordinates(geometry(errors.x)) if plain.nu is None else plain.behind(geometry, errors.x)
    return errors.scattered_sets(points, terms, GEOMETRY_NEIGHBORS)


@torch.no_grad()
def _drop_idle_parts(errors: LocalErrors, geometry: Geometry, plain: Covariance) -> None:
    """Where there is nothing to learn, Adam wanders. Nearest neighbours hardly notice a warp that is noise, but it
    breaks the smoothness by which distant rows help. So the warps, and the map, must each earn their place."""
    sets = _sets_behind(errors, geometry, plain, PRUNING_TERMS)

    def error() -> Tensor:
        return errors.of(plain, functools.partial(plain.behind, geometry), sets).squares.mean().log() / 2

    best, average = error(), geometry.log_slopes.mean(1, keepdim=True)
    for part, plainer in ((geometry.log_slopes, average), (geometry.left, 0)):
        kept = part.clone()
        part[:] = plainer
        if part.requires_grad and (simpler := error()) < best + LEAST_PART_GAIN:
            best = simpler
        else:
            part[:] = kept


def train_smoothness(
    errors: LocalErrors, blend: Smoothness, covariance: Covariance, gaps: bool, effort: float
) -> Tensor:
    """`covariance` has the blend. Returns the factor on the lengthscales that goes with it."""
    steps, log_stretch = max(2, round(SMOOTHNESS_STEPS * effort**0.5)), errors.x.new_zeros(()).requires_grad_()
    stretch, coefficients, *geometry = covariance.values
    points = covariance.coordinates(errors.x)
    kinds = [_batches(errors.scattered_sets(points, steps * BATCH // 2, SMOOTHNESS_NEIGHBORS), BATCH, steps)]
    if gaps:
        sets = torch.cat(
            [errors.gap_sets(points, steps * GAP_BATCH // GAP_DRAWS, GAP_TRAINING_NEIGHBORS) for _ in range(GAP_DRAWS)]
        )
        kinds.append(_batches(sets[Random(0, sets.device).permutation(len(sets))], GAP_BATCH, steps))

    def losses() -> Iterator[Tensor]:
        for batches in zip(*kinds, strict=True):
            blended = blend.coefficients(coefficients[0] + coefficients[3])
            now = covariance.with_values([stretch * log_stretch.exp(), blended, *geometry])
            parts = [errors.loss(now, now.embed, sets, SMOOTHNESS_DENSITY) for sets in batches]
            yield parts[0] + GAP_WEIGHT * sum(parts[1:])

    errors.descend(
        dict.fromkeys([*blend.parameters(), log_stretch, errors.log_factors], SMOOTHNESS_RATE), losses(), steps
    )
    return (-log_stretch.detach()).exp()
