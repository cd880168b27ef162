"""The rule for whether a result may be ranked."""

from subgridbench.results.result import Result


def unranked_reasons(result: Result) -> list[str]:
    """Why the result has no rank among those on the same data.

    The reasons come from the scores themselves, so that editing `ranked` changes nothing.
    """
    dataset, reasons = result.dataset, []
    if result.skill.value is None:
        reasons.append(f"the skill is undefined: {result.skill.reason}")
    elif result.non_finite or any(scores.non_finite for scores in result.variables.values()):
        reasons.append("some predictions are not finite")
    if result.model.faults:
        reasons.append("the model depends on the batch or on earlier calls")
    if result.model.variant:
        reasons.append(f"it was scored with {result.model.variant}, and ranks need eager fp32")
    if result.model.kind == "predictions" or dataset.track is None:
        reasons.append("predictions alone do not show which inputs were used")
    if dataset.split != "test":
        reasons.append(f"the split is {dataset.split}, not test")
    return reasons or result.unranked_reasons
