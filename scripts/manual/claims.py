"""Rerun the four papers' main claims, and write docs/claims.md.

python -m scripts.manual.claims --out DIR

Finished runs in DIR are reused, so an interrupted page resumes. It needs climsim-lite.
"""

import argparse
from functools import cache
from pathlib import Path

import subgridbench as sb
from scripts.board.baseline_tables import SEEDS, run
from scripts.manual.claims_page import Claim, Section, page
from scripts.manual.online_claims import online_section
from subgridbench.atomic import check_file_target, write_text
from subgridbench.data.store import open_store

MESOSCALE, NONLOCAL = "mesoscale-flux-mini", "nonlocal-mini"
LITE, CLIMSIM, AQUAPLANET = "climsim-lite", "climsim-mini", "aquaplanet-mini"
ABLATION_STEPS = 800


@cache
def runs(out, model, data, seeds=1, only="offline", **settings):
    """Each seed's result on test."""
    return [run(out, model, data, seed, only=only, **settings)[0] for seed in SEEDS[:seeds]]


def ismaili(out):
    def ablate(design, groups=None):
        """By design and step, the results of the model and of its reference."""
        ablation = sb.ablate(
            "mlp", MESOSCALE, design=design, groups=groups, track="with-omega", split="test",
            seeds=len(SEEDS), runs=out / "ablations", max_steps=ABLATION_STEPS,
        )  # fmt: skip
        steps = {
            (step.design, step.name): [
                list(map(sb.Result.load, step.results[side])) for side in ("model", "reference")
            ]
            for step in ablation.steps
        }
        return steps, ablation.groups

    full, groups = ablate("cumulative,alone,vertical")
    del groups["omega"]
    without, _ = ablate("vertical", groups)
    neighbours = "vertical", "neighbour-to-level over level-to-level"
    profile = "vertical", "profile-to-profile over neighbour-to-level"
    control = "vertical", "profile-to-level over neighbour-to-level"
    omega, divergence = (full["alone", name][0] for name in ("omega", "divergence"))
    claims = [
        Claim(
            "ω helps, added last", "About +20 % for each flux (§4.3)", *full["cumulative", "omega"]
        ),
        Claim(
            "The same, at the full recipe",
            "As above",
            runs(out, "mlp", MESOSCALE, track="with-omega"),
            runs(out, "mlp", MESOSCALE),
        ),
        Claim(
            "The divergence terms help the dry variables",
            "Singled out for all four fluxes (§4.3)",
            *full["alone", "divergence"],
        ),
        Claim(
            "So does the temperature gradient",
            "+49 % for the flux of U (§4.3)",
            *full["alone", "temperature-gradient"],
            "OMEGAU_Flux",
        ),
        Claim(
            "So do the vorticity terms",
            "With divergence, the most help to the momentum fluxes (§4.3)",
            *full["alone", "vorticity"],
            "OMEGAV_Flux",
        ),
        Claim(
            "Moisture helps, added after all derivatives",
            "Only the moisture flux gains much (§4.3)",
            *full["cumulative", "moisture"],
            "OMEGAQ_Flux",
        ),
        Claim("ω alone adds more than divergence alone", "Clearly more (§4.3)", omega, divergence),
        Claim("Neighbour-to-level beats level-to-level, with ω", "Fig. 9", *full[neighbours]),
        Claim("Profile-to-profile beats neighbour-to-level, with ω", "Fig. 9", *full[profile]),
        Claim("The same, without ω", "A larger gain than with ω (§4.4)", *without[profile]),
        Claim("The same, without ω and with like networks", "Not in the paper", *without[control]),
    ]
    return Section(
        "Ismaili, Wills and Beucler 2025",
        f"`mlp` through [ablate](ablation.md), with training cut to {ABLATION_STEPS} steps in all "
        "but the second row. The paper's percentages are of R² averaged over levels, and ours of "
        "mass-weighted R². The networks for single levels are narrower than the one for the "
        "profile, so part of the gain over them is not from distant levels. The last row removes "
        "that part: each level's narrow network sees the whole profile. This simulation "
        "was chosen after a trial in which derivatives and ω helped, so those rows are weak "
        "evidence.",
        claims,
    )


def wang(out):
    stencil = runs(out, "mlp", NONLOCAL)
    column, divergence, w = (
        runs(out, "mlp", NONLOCAL, track=track)
        for track in ("column", "column-divergence", "column-w")
    )
    most, between = "Better for six of eight targets (§3.1)", "Between the two (§3.1)"
    momentum = "For both momentum fluxes (§3.1)"
    claims = [
        Claim("3x3 beats one column", most, stencil, column, chosen=True),
        Claim("It does so for momentum", "A notable gain", stencil, column, "v_flux", chosen=True),
        Claim(
            "It does not for radiation",
            "Worse with 3x3 (§3.1)",
            stencil,
            column,
            "radiative_heating",
            expected=0,
        ),
        Claim("Divergence helps one column", between, divergence, column),
        Claim("3x3 still beats a column with divergence", between, stencil, divergence),
        Claim("w helps one column", "At every latitude, for two targets (Fig. 3)", w, column),
        Claim("w helps more than divergence", "Better (§3.1)", w, divergence),
        Claim(
            "A column with w beats 3x3 for microphysics",
            "For this and most other targets (§3.1)",
            w,
            stencil,
            "qp_microphysics",
        ),
        Claim("3x3 beats a column with w for momentum", momentum, stencil, w, "v_flux"),
    ]
    whole, *parts = (
        each[0].skill.value - column[0].skill.value for each in (stencil, divergence, w)
    )
    return Section(
        "Wang, Yuval and O'Gorman 2022",
        "`mlp` on four tracks. The paper plots its R², and its text gives only their order. Of the "
        f"gain in skill from 3x3, divergence recovers {parts[0] / whole:.0%} here, and w "
        f"{parts[1] / whole:.0%}. That 3x3 beats one column on val was a condition for choosing "
        "this data, so those rows are no evidence for the claim, and the other rows that favour "
        "3x3 are weak evidence.\n\n"
        "The paper studies cases between the 99.5th and 99.9th percentiles of rain within 20° to "
        "40°. They are the regime `midlatitude_rain: heavy` of every result. This simulation's "
        "test split has too few of them to support a row here.",
        claims,
    )


def hu(out):
    mlp, unet, constrained = (
        runs(out, model, LITE, len(SEEDS)) for model in ("mlp", "unet", "unet-constrained")
    )
    small = runs(out, "mlp", CLIMSIM, len(SEEDS), "offline,stability")

    def cold_liquid(result):
        """Nearly all the variance above 350 hPa is at the lowest of those levels."""
        level = sum(pressure < 350 for pressure in result.dataset.levels) - 1
        curves = result.variables["ptend_q0002"].by_level
        return tuple(curves[key][level] for key in ("r2", "r2_low", "r2_high"))

    everywhere = "Higher R² for nearly every target and level (§3)"
    claims = [
        Claim("A U-Net beats an MLP", everywhere, unet, mlp),
        Claim("The same, on simulated data", "As above", runs(out, "unet", CLIMSIM, 2), small[:2]),
        Claim(
            "Expanded inputs help",
            everywhere,
            runs(out, "mlp", CLIMSIM, track="expanded"),
            small[:1],
        ),
        Claim(
            "Constraints help liquid cloud",
            "Much higher R² at some levels above 350 hPa (§3)",
            constrained,
            unet,
            "R² of `ptend_q0002`, lowest level above 350 hPa",
            cold_liquid,
        ),
        Claim("They add no skill overall", "Similar R² (§3)", constrained, unet, expected=0),
    ]
    return Section(
        "Hu et al. 2025",
        "The baselines at size `quick`. climsim-lite has no consecutive steps, so expanded inputs "
        "are tried on climsim-mini, and with `mlp` where the paper has a U-Net. Its physics has no "
        "memory, so the last step's tendency is just a recent value of the function to be learned, "
        "and a gain is no evidence for convective memory. Our constrained U-Net is trained "
        "through four constraints, and the paper's through the phase split alone. The row on "
        "liquid cloud is about the cold levels that the paper names. Results keep no sums by "
        "level, so its interval sets the far ends of the two models' own intervals against each "
        "other, which makes it too wide.\n\n"
        "The paper's main claims are online: its MLPs crash within three months, its U-Nets last a "
        "year, and constraints hold the temperature error near 2 K where it otherwise passes 10 K "
        "(§4.1). Our tests are [below](#online-claims).",
        claims,
    )


def brenowitz(out):
    def stepped(model, data, **settings):
        return runs(out, model, data, len(SEEDS), "offline,stability", **settings)

    def blow_up(result):
        own = result.stability.blow_up
        return own.share, own.low, own.high

    def early(name, factor):
        return lambda result: factor * result.stability.forced.mad_64_steps[name]

    def late(result):
        return result.stability.forced.mad_by_lead["model"]["sL"][-1]

    pair = [stepped("mlp-multistep", AQUAPLANET, size="paper", rollout_steps=n) for n in (19, 1)]
    diverges = "T = 2 diverges after about 20 days (§4.3)"
    claims = [
        Claim(
            "T = 20 blows up less than T = 2",
            diverges,
            *pair,
            "Share of columns that blow up",
            blow_up,
            expected=-1,
        ),
        Claim(
            "It has the lower error over 64 steps",
            "1.23 → 0.27 g/kg (Table 1)",
            *pair,
            "MAD of qT (g/kg)",
            early("qT", 1000),
            expected=-1,
        ),
        Claim(
            "The same, for heat",
            "2.24 → 0.54 K (Table 1)",
            *pair,
            "MAD of sL (K)",
            early("sL", 1),
            expected=-1,
        ),
        Claim(
            "It has the lower error on day 30", diverges, *pair, "MAD of sL (K)", late, expected=-1
        ),
        Claim("It loses some offline R²", "0.63 → 0.55 (Table 1)", *pair, "Q2", expected=-1),
        Claim("The same, for heat", "0.74 → 0.72 (Table 1)", *pair, "Q1", expected=-1),
    ]
    return Section(
        "Brenowitz and Bretherton 2018",
        "These are `mlp-multistep` at the size `paper`, in the [column tests](stability.md). As in "
        "the paper, the network has no limit on drying. Our columns do have a floor on water, as a "
        "host does. T counts states, so T = 2 is one-step training. The intervals of MAD cover "
        "only the seeds, on one period.",
        claims,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, required=True, help="for the models and results")
    parser.add_argument("--page", type=Path, default=Path(__file__).parents[2] / "docs/claims.md")
    arguments = parser.parse_args()
    try:
        check_file_target(arguments.page)
        open_store(LITE)
        sections = [paper(arguments.out) for paper in (ismaili, wang, hu, brenowitz)]
    except sb.UserError as error:
        parser.exit(2, f"Error: {error}\n")
    write_text(arguments.page, page(sections) + "\n" + online_section())
    print(f"Wrote {arguments.page}")
