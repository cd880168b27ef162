"""Checks that a sounding's budgets are observed and close, and which variable is wrong if not.

A budget is: change with time = horizontal advection + vertical advection + apparent source. The
apparent source is the remainder, so a term with the wrong units or sign passes into it unseen.
"""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np

from subgridbench.errors import UserError, listing
from subgridbench.physics import constants as c
from subgridbench.sources.coarsen.splits import time_step
from subgridbench.sources.soundings.sounding import Array, Sounding, vertical_advection

_CLOSES, _FAILS = 0.1, 0.5  # the residual's RMS over the stated source's
_RIGHT = 0.6, 1.6  # a term's size over what the budget needs, allowing for other differencing
_TROPOSPHERE = 1e4  # Pa: the analyses do not constrain the budgets above this
_KNOWN_FACTORS = {
    24: "a rate per day labelled as per hour, or a conversion from hours to days made twice",
    1000: "g/kg labelled as kg/kg",
    3600: "a rate per hour labelled as per second",
    86400: "a rate per day labelled as per second",
}


@dataclass(frozen=True)
class _Budget:
    state: str
    source: str
    what: str
    to_source: float
    """Turns the state's tendency into the file's own source, which is a heating."""
    units: tuple[float, str]
    largest: tuple[float, float]
    """RMS of horizontal and vertical advection, in `units`: three or more times that of the six
    campaigns of the dataset `campaigns`."""


_BUDGETS = (
    _Budget("s", "Q1", "heat", 1, (c.DAY, "K/day"), (8, 40)),
    _Budget(
        "q",
        "Q2",
        "moisture",
        -c.LATENT_HEAT_VAPORISATION / c.SPECIFIC_HEAT,
        (1000 * c.DAY, "g/kg/day"),
        (6.5, 15),
    ),
)


def check_budgets(sounding: Sounding) -> None:
    """Refuse what is wrong, and add to the sounding's notes how well the rest closes."""
    _check_changes(sounding)
    for budget in _BUDGETS:
        terms = _terms(sounding, budget)
        closed = "source" in terms and _check_closure(sounding, budget, terms)
        if not closed:
            _check_against_omega(sounding, budget)
            _check_sizes(sounding, budget, terms)
            sounding.notes.append(
                f"With no {budget.source} to compare, the advection of {budget.what} was "
                "checked only for a plausible size."
            )
    _compare_rain(sounding)


def _check_changes(sounding: Sounding) -> None:
    for key in ("s" if "s" in sounding.names else "T", "q"):
        values = sounding.fields[key]
        spread = np.nanmax(values, axis=0) - np.nanmin(values, axis=0)
        if np.mean(spread[sounding.pressure >= _TROPOSPHERE] <= 1e-6 * np.nanmax(values)) > 0.9:
            raise UserError(
                f"{sounding.label(key)} does not change with time, so the file observes no budget: "
                "the targets would be just minus the forcing. Give a file with the observed "
                "soundings at each time."
            )


def _terms(sounding: Sounding, budget: _Budget) -> dict[str, Array]:
    """Tendencies of the state, at the times that have a neighbour on each side.

    The files' own sources are centred differences.
    """
    fields, seconds, step = sounding.fields, sounding.seconds, time_step(sounding.seconds)
    inner = np.flatnonzero(seconds[2:] - seconds[:-2] == 2 * step) + 1
    state = fields[budget.state]
    terms = {
        "change": (state[inner + 1] - state[inner - 1]) / (2 * step),
        "horizontal": fields[f"{budget.state}_horizontal"][inner],
        "vertical": fields[f"{budget.state}_vertical"][inner],
    }
    if budget.source in fields and np.nan_to_num(fields[budget.source][inner]).any():
        terms["source"] = fields[budget.source][inner] / budget.to_source
    known = np.all([np.isfinite(values) for values in terms.values()], axis=0)
    return {name: np.where(known, values, 0) for name, values in terms.items()}


def _rms(values: Array) -> float:
    return float(np.sqrt(np.nanmean(values**2))) if np.isfinite(values).any() else 0.0


def _check_closure(sounding: Sounding, budget: _Budget, terms: dict[str, Array]) -> bool:
    """Whether the file's own source bears out the other terms.

    If one factor on some of the terms closes the budget, those terms are the wrong ones.
    """
    signed = {name: values if name == "change" else -values for name, values in terms.items()}
    stated = terms["source"].any(0)
    used = stated & (sounding.pressure >= _TROPOSPHERE)
    if not used.any():
        return False
    residual = sum(signed.values(), np.zeros_like(terms["source"]))
    size = np.linalg.norm(terms["source"], axis=0)
    misfit = np.linalg.norm(residual, axis=0) / np.maximum(size, 1e-300)
    fits = []
    for suspects in (*((name,) for name in signed), ("horizontal", "vertical")):
        suspect = sum(signed[name][:, used] for name in suspects)
        rest = residual[:, used] - suspect
        if power := float(np.sum(suspect**2)):
            scale = -float(np.sum(rest * suspect)) / power
            left = _rms(rest + scale * suspect) / max(_rms(rest), 1e-300)
            fits.append((left, _rms(rest + scale * suspect), scale, suspects))
    # A factor near zero removes a term and closes nothing, so judge by the share that is explained.
    left, remaining, scale, suspects = min(fits)
    source = _rms(terms["source"][:, used]) * (abs(scale) if suspects == ("source",) else 1)
    rescued = np.median(misfit[used]) > _FAILS and remaining < _FAILS / 2 * source
    explained = (left < 0.5 or rescued) and 2 * remaining < _rms(residual[:, used])
    if explained and not _RIGHT[0] < scale < _RIGHT[1] and np.median(misfit[used]) > 0.02:
        evidence = f"the {budget.what} budget against the file's own {budget.source}"
        if suspects == ("source",):
            sounding.warnings.append(
                f"{sounding.label(budget.source)} is {_how_wrong(1 / scale)}, judging by the other "
                "terms of its budget. It is not imported, so the targets are unaffected."
            )
            return False
        keys = [f"{budget.state}_{name}" for name in suspects]
        if suspects == ("change",):
            raise UserError(
                f"The change with time of {sounding.label(_state_key(sounding, budget))} is "
                f"{_how_wrong(1 / scale)} to close {evidence}. Correct its units, or the times in "
                f"{sounding.names['time']}."
            )
        _refuse(sounding, keys, f"{_how_wrong(1 / scale)} to close {evidence}", 1 / scale)
    if np.median(misfit[used]) > _FAILS:
        _check_against_omega(sounding, budget)
        keys = _blamed(sounding, [f"{budget.state}_horizontal", f"{budget.state}_vertical"])
        raise UserError(
            f"The {budget.what} budget misses the file's own {budget.source} by "
            f"{np.median(misfit[used]):.2g} times its size, and no single term explains it. Check "
            f"the units and signs of {sounding.label(*keys, budget.source)}."
        )
    open_at = [f"{level / 100:.4g}" for level in sounding.pressure[misfit > _CLOSES]]
    sounding.notes.append(
        f"The {budget.what} budget matches the file's own {budget.source} to "
        f"{np.median(misfit[used]):.1%} at the median level"
        + (f", but not to {_CLOSES:.0%} at {listing(open_at)} hPa." if open_at else ".")
    )
    return True


def _state_key(sounding: Sounding, budget: _Budget) -> str:
    return budget.state if budget.state in sounding.names else "T"


def _blamed(sounding: Sounding, keys: list[str]) -> list[str]:
    """A vertical advection that the file does not state comes from its omega."""
    return [key if key in sounding.names or "vertical" not in key else "omega" for key in keys]


def _how_wrong(factor: float) -> str:
    size = max(abs(factor), 1 / abs(factor))
    if size < _RIGHT[1]:
        return "of the wrong sign"
    number = f"{float(f'{size:.2g}'):,.10g}"
    text = f"about {number} times too {'large' if abs(factor) > 1 else 'small'}"
    return text + " and of the wrong sign" * (factor < 0)


def _refuse(sounding: Sounding, keys: list[str], fault: str, factor: float = 1) -> NoReturn:
    keys = _blamed(sounding, keys)
    hints = [text for known, text in _KNOWN_FACTORS.items() if abs(factor / known - 1) < 0.05]
    hints += ["advection written without its minus sign"] * (factor < 0 and keys != ["omega"])
    raise UserError(
        f"{sounding.label(*keys)} {'is' if len(keys) == 1 else 'are'} {fault}. "
        + "".join(f"That would fit {hint}. " for hint in hints)
        + "Correct the values or their units attribute."
    )


def _check_against_omega(sounding: Sounding, budget: _Budget) -> None:
    """A stated vertical advection must be about -omega times the vertical gradient."""

    def factor(state: str) -> float:
        key, fields = f"{state}_vertical", sounding.fields
        if key not in sounding.names or "omega" not in fields:
            return 1
        own = vertical_advection(fields[state], fields["omega"], sounding.pressure)
        pair = np.nan_to_num([own + 0 * fields[key], fields[key] + 0 * own])
        own, stated = pair[..., sounding.pressure >= _TROPOSPHERE]
        sign = -1 if np.sum(own * stated) < 0 else 1
        return sign * _rms(stated) / _rms(own) if own.any() and stated.any() else 1

    found = factor(budget.state)
    if 0.5 < found < 2:
        return
    other = factor("q" if budget.state == "s" else "s")
    if 0.5 < found / other < 2:  # both agree with each other, so omega may be the wrong one
        raise UserError(
            f"{sounding.label('s_vertical', 'q_vertical')} are {_how_wrong(found)} for the "
            f"vertical velocity {sounding.names['omega']}. Correct whichever has the wrong units "
            "or sign."
        )
    fault = f"{_how_wrong(found)} for the vertical velocity {sounding.names['omega']}"
    _refuse(sounding, [f"{budget.state}_vertical"], fault, found)


def _check_sizes(sounding: Sounding, budget: _Budget, terms: dict[str, Array]) -> None:
    """Advection that is both stronger than any observed and far beyond the state's change."""
    low, (factor, units) = sounding.pressure >= _TROPOSPHERE, budget.units
    change = _rms(terms["change"][:, low])
    for part, largest in zip(("horizontal", "vertical"), budget.largest, strict=True):
        key = f"{budget.state}_{part}"
        size = _rms(sounding.fields[key][:, low])
        if factor * size > largest and size > 5 * change:
            fault = (
                f"far too large: the {part} advection of {budget.what} is {factor * size:,.0f} "
                f"{units} in RMS, while the state changes by {factor * change:.2g} {units}"
            )
            _refuse(sounding, [key], fault)


def _compare_rain(sounding: Sounding) -> None:
    """The column's water budget: rain is evaporation plus advection, less what the air gains."""
    fields, seconds = sounding.fields, sounding.seconds
    if "rain" not in fields or "LHF" not in fields or sounding.pressure[-1] < 8.5e4:
        return
    advection = fields["q_horizontal"] + fields["q_vertical"]
    gain = np.gradient(fields["q"], seconds.astype(float), axis=0)
    supply = np.trapezoid(advection - gain, sounding.pressure, axis=1) / c.GRAVITY
    pair = c.DAY * np.array([supply + fields["LHF"] / c.LATENT_HEAT_VAPORISATION, fields["rain"]])
    if not (known := np.isfinite(pair).all(0)).any():
        return
    implied, stated = pair[:, known].mean(1)
    far = bool(abs(implied - stated) > max(3, 0.5 * abs(stated)))
    (sounding.warnings if far else sounding.notes).append(
        f"The column's water budget implies {implied:.1f} mm/day of rain on average, and "
        f"{sounding.names['rain']} gives {stated:.1f}."
        + " One of them is wrong, or the water budget does not close."
        * far
    )
