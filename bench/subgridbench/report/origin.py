"""Which seed and which run a result's numbers come from, in sentences for captions and notes.

A set of seeds keeps the mean of the offline scores, but the column tests of one seed only, and one
coupled run in full.
"""

from collections.abc import Sequence

from subgridbench.report.text import run_length
from subgridbench.results.coupled import Coupled
from subgridbench.results.result import Result


def in_brackets(seeds: Sequence[int | None]) -> str:
    """As ' (seed 0)' or ' (seeds 0, 1)'. It is empty if none is known."""
    known = [str(seed) for seed in dict.fromkeys(seeds) if seed is not None]
    return f" (seed{'s' * (len(known) > 1)} {', '.join(known)})" if known else ""


def _own_seed(result: Result) -> int | None:
    return result.model.trained.seed if result.model.trained else None


def offline_origin(result: Result) -> str:
    split = f"on the {result.dataset.split} split"
    if seeds := [seed.seed for seed in result.seeds]:
        return f"This is the mean of {len(seeds)} trainings{in_brackets(seeds)}, {split}."
    return f"This is one model{in_brackets([_own_seed(result)])}, {split}."


def column_model(result: Result) -> str:
    """The model whose column tests the result holds."""
    if not result.seeds or not (stability := result.stability):
        return f"one model{in_brackets([_own_seed(result)])}"
    worst = [seed for seed in result.seeds if seed.verdict == stability.verdict]
    if stability.blow_up:  # of equals the first is kept, and older results lack the shares
        share = stability.blow_up.share
        worst = [seed for seed in worst if seed.blow_up_share == share][:1] or worst
    which = in_brackets([worst[0].seed]) if len(worst) == 1 else " (its file does not say which)"
    return f"the worst of {len(result.seeds)} seeds{which}"


def column_origin(result: Result) -> str:
    return f"This is from the column tests of {column_model(result)}."


def coupled_seed(result: Result, run: Coupled) -> int | None:
    """That of the one run which the result holds in full."""
    if result.online and result.online.runs:
        return result.online.runs[0].seed
    if not result.seeds:
        return _own_seed(result)
    own = run.days_survived, {name: error.model for name, error in (run.rmse or {}).items()}
    found = (s.seed for s in result.seeds if (s.coupled_days, s.coupled_rmse or {}) == own)
    return next(found, None)


def which_run(result: Result, run: Coupled) -> str:
    coupled = sum(seed.coupled_days is not None for seed in result.seeds)
    if result.online:
        which = f"run 1 of the protocol's {result.online.starts}"
    elif coupled > 1:
        which = f"the worst run of {coupled} seeds"
    else:
        which = "the run of the only seed that was coupled" if result.seeds else "a single run"
    return which + in_brackets([coupled_seed(result, run)])


def coupled_origin(result: Result) -> str:
    if not result.stability or not (run := result.stability.coupled):
        return ""
    online, outcome = result.online, "crashed" if run.failure else "survived"
    length = run_length(run.days_survived, run.days, crashed=bool(run.failure))
    said = f"This is {which_run(result, run)}, which {outcome} {length}."
    if online and (crash := online.crash) and not run.failure:
        length = run_length(crash.days_survived, online.days, crashed=True)
        said += f" Run {online.runs.index(crash) + 1}{in_brackets([crash.seed])} crashed {length}."
    return said


def online_origin(result: Result) -> str:
    runs = result.online.runs if result.online else []
    which = f"all {len(runs)} runs" if len(runs) > 1 else "the one run"
    return f"This is from {which} of the protocol{in_brackets([run.seed for run in runs])}."
