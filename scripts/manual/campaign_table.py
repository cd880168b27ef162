"""Score the shipped aquaplanet baselines on the field campaigns: the tables of docs/campaigns.md.

subgridbench data prepare campaigns --source DIR
python -m scripts.manual.campaign_table
"""

import numpy as np

import subgridbench as sb
from scripts.board.baseline_tables import header, row
from subgridbench.data.store import open_store
from subgridbench.models.loading.folder import ModelFolder, baseline_names
from subgridbench.models.loading.load import with_weights
from subgridbench.report.tables import with_interval

TRAINED_ON = "aquaplanet-mini"


def skill(section):
    return with_interval(section.value, (section.low, section.high))


def skill_under_a_fixed_sun(name):
    """With the insolation replaced by the mean of the training set, which has no daily cycle."""
    store = open_store(TRAINED_ON)
    (mean,) = np.ravel(store.metadata.statistics["SOLIN"].mean)
    model = sb.load_model(with_weights(name, store, None))
    model.register_forward_pre_hook(lambda _, x: x[0] | {"SOLIN": 0 * x[0]["SOLIN"] + mean})
    return sb.evaluate(model, "campaigns", only="offline").skill.value


def main():
    fingerprint = open_store(TRAINED_ON).metadata.fingerprint
    names = [n for n in baseline_names() if ModelFolder.find(n).shipped(fingerprint, "standard")]
    results = {name: sb.evaluate(name, "campaigns", only="offline,stability") for name in names}
    test = sb.open_dataset("campaigns").load()
    forcing = -test[["sL_forcing", "qT_forcing"]].rename(sL_forcing="Q1", qT_forcing="Q2")
    results["minus the forcing"] = sb.score(forcing, "campaigns")
    results = dict(sorted(results.items(), key=lambda item: -item[1].skill.value))

    header("Model", "Skill [95 % interval]", "R² of Q1", "R² of Q2", "Fixed sun", "Stability")
    for name, result in results.items():
        r2 = (f"{result.variables[target].r2:.2f}" for target in ("Q1", "Q2"))
        more = ["", ""]
        if result.stability:
            more = [f"{skill_under_a_fixed_sun(name):.2f}", result.stability.verdict]
        row(name, skill(result.skill), *r2, *more)
    print()
    header("Model", *results["minus the forcing"].regimes["campaign"])
    for name, result in results.items():
        row(name, *(f"{each.skill.value:.2f}" for each in result.regimes["campaign"].values()))


if __name__ == "__main__":
    main()
