"""Raw frames drawn stage by stage through the gain register. Shares no formula with the fitted models.

Each stage doubles an electron with the chance P (`probability`), so gain = (1 + P)^stages. It also makes a
clock-induced charge (CIC) with the chance `register_cic` (`rates`, by stage).
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxcic.errors import InputError
from jaxcic.params import DEFAULT_STAGES, Params, check_e_per_dn, check_params, check_stages

_BLOCK = 1 << 20  # The pixels that are drawn at a time, which bounds the working memory.
# Pixels that share a charge below `_HISTOGRAM_CHARGES` pass the register together, as a histogram, if there
# are enough of them. Both numbers affect the speed, and not the distribution.
_HISTOGRAM_CHARGES, _FEWEST_FOR_A_HISTOGRAM = 384, 10_000
# The limit on the mean output. float64 holds every whole number up to 9e15, which leaves room for the tail.
_MAX_MEAN_OUTPUT = 1e14
# The shares in `response` must add up to 1 within this, which allows for rounding them to three decimals.
_SUM_TOLERANCE = 5e-3


def simulate(
    params: Params,
    shape: int | Sequence[int] = (1024, 1024),
    *,
    e_per_dn: float = 1.0,
    seed: int | np.random.SeedSequence | np.random.Generator = 0,
    stages: int = DEFAULT_STAGES,
    deferred: float = 0.0,
    hot_stages: Mapping[int, float] | None = None,
    cic_per_flux: float = 0.0,
    response: Sequence[float] | None = None,
) -> np.ndarray:
    """Draw raw frames: Poisson charge, the register one stage at a time, then read noise.

    Args:
        params: the truth, in e⁻. `flux`, `bias` and `read_noise` broadcast against `shape`, so a bias per
            frame has shape (frames, 1, 1). `gain` is one number. `register_cic` is one number or one per
            stage, from the register's input. A charge made in a stage can multiply in that stage too.
        shape: of the result; the last axis runs along a row, in read-out order.
        e_per_dn: the conversion factor.
        seed: the same seed and arguments give the same frames.
        stages: the number of stages in the gain register.
        deferred: the fraction of each pixel's output charge that moves to the next pixel of its row.
            It is short for `response=(1 - deferred, deferred)`.
        hot_stages: {stage: chance of a charge, added to `register_cic`}. Stage 1 is at the input. The sum
            may exceed P, but not 1.
        cic_per_flux: register charge that grows with the light: each stage makes a further Poisson number
            of charges, with the mean cic_per_flux × P × the pixel's flux.
        response: the shares of a pixel's output charge that are read with the pixel itself and with each
            later one of its row, before read noise. They add up to 1, and an overshoot makes one negative,
            as in (1.19, -0.19). Nothing passes from one row to the next.

    Returns:
        DN rounded to the nearest whole number, never clipped: int32, or int64 if the values need it.
    """
    shape = _checked_shape(shape)
    try:
        frames = np.empty(math.prod(shape), np.int32)
    except (MemoryError, ValueError) as error:
        raise InputError(f"shape {shape} is too large for this machine's memory") from error
    params = _checked_params(params, shape, stages, e_per_dn)
    rates = _stage_rates(params.register_cic, stages, hot_stages or {})
    shares = _later_shares(response, deferred)
    if not 0 <= cic_per_flux <= 1:
        raise InputError(f"cic_per_flux must be from 0 to 1, not {cic_per_flux}")
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise InputError(f"seed must be a whole number, 0 or more, not {seed!r}") from error

    probability = min(float(params.gain) ** (1 / stages) - 1, 1.0)
    previous = np.zeros(shares.size)
    for start in range(0, frames.size, _BLOCK):
        block = slice(start, min(start + _BLOCK, frames.size))
        size = block.stop - start
        entering = rng.poisson(_pixels(params.flux, shape, block), size)
        charge = _through_register(rng, entering, probability, rates).astype(float)
        if cic_per_flux:
            per_stage = cic_per_flux * probability * np.broadcast_to(_pixels(params.flux, shape, block), size)
            charge += _made_by_light(rng, per_stage, probability, stages)
        if shares.any():
            # Pixels give these shares to later ones in their row. `previous` precedes this block.
            line = np.concatenate([previous, charge])
            previous, columns = line[size:], np.arange(start, block.stop) % shape[-1]
            for lag, share in enumerate(shares, 1):
                earlier = np.where(columns >= lag, line[shares.size - lag : -lag], 0)
                charge += share * (earlier - line[shares.size :])
        charge += _pixels(params.read_noise, shape, block) * rng.standard_normal(size)
        values = np.rint((charge + _pixels(params.bias, shape, block)) / e_per_dn)
        if np.abs(values).max() > np.iinfo(frames.dtype).max:
            frames = frames.astype(np.int64)
        frames[block] = values
    return frames.reshape(shape)


def _through_register(
    rng: np.random.Generator, entering: np.ndarray, probability: float, rates: np.ndarray
) -> np.ndarray:
    """Return the charge that leaves the register, given the charge that enters it.

    Pixels that enter with the same small charge are interchangeable, so only their histogram is followed, by
    multinomial draws, and the outcomes are shuffled among them. That is exact, and spares most of the draws.
    """
    leaving = np.zeros_like(entering)
    alone = np.ones(entering.size, bool)
    pixels_with = np.bincount(entering[entering < _HISTOGRAM_CHARGES], minlength=1)
    for electrons in np.flatnonzero(pixels_with >= _FEWEST_FOR_A_HISTOGRAM):
        members = entering == electrons
        alone &= ~members
        # The pixels expected to hold charge. If they are few, the histogram has a bin only for empty ones.
        charged = pixels_with[electrons] * (1 if electrons else rates.sum())
        histogram = np.zeros(_HISTOGRAM_CHARGES if charged >= _FEWEST_FOR_A_HISTOGRAM else 1, np.int64)
        histogram[electrons] = pixels_with[electrons]
        if charged:
            leaving[members] = rng.permutation(_clock(rng, histogram, entering[:0], probability, rates))
    if alone.any():
        leaving[alone] = _clock(rng, np.zeros(1, np.int64), entering[alone], probability, rates)
    return leaving


def _clock(
    rng: np.random.Generator, histogram: np.ndarray, alone: np.ndarray, probability: float, rates: np.ndarray
) -> np.ndarray:
    """Pass pixels through every stage, and return their charges, those of `alone` first and in order.

    `alone` has the charges of pixels that are followed one by one. `histogram[n]` counts further pixels that
    hold n electrons. When one of those outgrows the histogram, it too is followed by itself.
    """
    limit, followed = histogram.size, alone.size
    charge = np.concatenate([alone, np.zeros(histogram.sum(), np.int64)])
    chances = _binomial_table(limit, probability)
    outcomes = np.arange(limit + 1)[:, None] + np.arange(chances.shape[1])
    for rate in rates:
        if hits := rng.binomial(followed, rate):
            charge[rng.choice(followed, hits, replace=False, shuffle=False)] += 1
        charge[:followed] += rng.binomial(charge[:followed], probability)
        if followed == charge.size:
            continue
        hit = rng.binomial(histogram, rate)
        histogram = np.append(histogram - hit, 0)
        histogram[1:] += hit
        occupied = np.flatnonzero(histogram)
        moves = rng.multinomial(histogram[occupied], chances[occupied])
        counts = np.bincount(outcomes[occupied].ravel(), moves.ravel(), limit).astype(np.int64)
        histogram, outgrown = counts[:limit], np.repeat(np.arange(limit, counts.size), counts[limit:])
        charge[followed : followed + outgrown.size] = outgrown
        followed += outgrown.size
    charge[followed:] = np.repeat(np.arange(limit), histogram)
    return charge


def _made_by_light(
    rng: np.random.Generator, per_stage: np.ndarray, probability: float, stages: int
) -> np.ndarray:
    """Return each pixel's output if every stage adds a Poisson number of charges, of mean `per_stage`."""
    pixels = np.repeat(np.arange(per_stage.size), rng.poisson(per_stage * stages))
    # The shuffled charges are dealt out to the stages. `places` gives each one's pixel among the `holders`.
    holders, places = np.unique(rng.permutation(pixels), return_inverse=True)
    charge = np.zeros(holders.size, np.int64)
    ends = np.cumsum(rng.multinomial(places.size, np.full(stages, 1 / stages)))
    for made in np.split(places, ends[:-1]):
        np.add.at(charge, made, 1)
        charge += rng.binomial(charge, probability)
    return np.bincount(holders, charge, per_stage.size)


def _binomial_table(most: int, probability: float) -> np.ndarray:
    """Return a table whose entry [n, k] is the chance that k of n ≤ `most` electrons multiply in a stage."""
    table = np.zeros((most + 1, most + 1))
    table[0, 0] = 1
    for n in range(most):
        table[n + 1] = (1 - probability) * table[n]
        table[n + 1, 1:] += probability * table[n, :-1]
    # Drop the columns with chances far below the 1e-16 that the generator's uniform numbers can resolve.
    return table[:, : np.flatnonzero(table[-1] > 1e-20)[-1] + 1]


def _pixels(value: np.ndarray, shape: tuple[int, ...], block: slice) -> np.ndarray:
    """Return one block of `value` broadcast to `shape`, without building the rest."""
    return value.reshape(()) if value.size == 1 else np.broadcast_to(value, shape).flat[block]


def _later_shares(response: Sequence[float] | None, deferred: float) -> np.ndarray:
    """Return the shares of a pixel's charge that are read one, two and more pixels later."""
    if not 0 <= deferred <= 1:
        raise InputError(f"deferred must be a fraction from 0 to 1, not {deferred}")
    if response is None:
        return np.array([deferred], float)
    if deferred:
        raise InputError("deferred is short for a response of two shares, so give only one of them")
    try:
        shares = np.array([float(share) for share in response])
    except (TypeError, ValueError) as error:
        raise InputError(f"response must be a list of shares, such as 0.8, 0.2, not {response!r}") from error
    if not abs(shares.sum() - 1) <= _SUM_TOLERANCE:
        raise InputError(f"response must add up to 1 with the pixel's own share, not to {shares.sum():g}")
    return shares[1:] / shares.sum()


def _checked_shape(shape: Any) -> tuple[int, ...]:
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    if not lengths or not all(isinstance(length, int | np.integer) and length > 0 for length in lengths):
        raise InputError(f"shape must be positive whole numbers, not {shape}")
    return tuple(int(length) for length in lengths)


def _checked_params(params: Params, shape: tuple[int, ...], stages: int, e_per_dn: float) -> Params:
    """Return `params` as float arrays, once their shapes and values are known to be usable."""
    check_stages(stages)
    check_e_per_dn(e_per_dn)
    try:
        params = Params(*(np.asarray(value, float) for value in params))
    except (TypeError, ValueError) as error:
        raise InputError(f"params must be a Params of numbers or arrays: {error}") from error
    if params.gain.ndim:
        raise InputError(f"gain must be one number, not an array of shape {params.gain.shape}")
    if params.register_cic.shape not in ((), (stages,)):
        raise InputError(
            f"register_cic must be one number or one for each of the {stages} stages, "
            f"not an array of shape {params.register_cic.shape}"
        )
    for name in ("flux", "bias", "read_noise"):
        value = getattr(params, name)
        try:
            np.broadcast_to(value, shape)
        except ValueError as error:
            raise InputError(
                f"{name} has shape {value.shape}, which does not broadcast to {shape}"
            ) from error
    check_params(params, stages)
    # One charge per stage is the most that the register itself can add.
    electrons = (float(params.flux.max()) + stages) * float(params.gain)
    electrons += float(np.abs(params.bias).max()) + float(params.read_noise.max())
    if electrons > _MAX_MEAN_OUTPUT * min(1.0, e_per_dn):
        raise InputError(f"these values reach {electrons:.3g} e⁻ at {e_per_dn:g} e⁻/DN: too many to count")
    return params


def _stage_rates(register_cic: np.ndarray, stages: int, hot_stages: Mapping[int, float]) -> np.ndarray:
    """Return the chance of a clock-induced charge in each stage, from the register's input."""
    rates = np.minimum(np.broadcast_to(register_cic, stages), 1.0)
    for stage, extra in hot_stages.items():
        if not isinstance(stage, int | np.integer) or not 1 <= stage <= stages:
            raise InputError(f"a hot stage must be a whole number from 1 to {stages}, not {stage!r}")
        room = 1 - rates[stage - 1]
        if not 0 <= extra <= room:
            raise InputError(f"the rate of hot stage {stage} must be from 0 to {room:g}, not {extra}")
        rates[stage - 1] += extra
    return rates
