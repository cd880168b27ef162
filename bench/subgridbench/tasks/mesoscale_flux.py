"""Subgrid vertical fluxes of moisture, heat and momentum (Ismaili, Wills and Beucler 2025).

Variables keep the archive's names. A flux is mean(omega X) - mean(omega) mean(X) on mid-levels, so
a negative one is upward. One step is x + dt (g - d(flux)/dp), with no flux through the top or the
bottom, and g the recorded change less the true fluxes' tendency. The heat flux too acts by its
divergence alone: its adiabatic term, kappa flux / p, is left in g.
"""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from subgridbench.physics.cape import cape
from subgridbench.physics.constants import GRAVITY
from subgridbench.physics.fluxes import flux_convergence
from subgridbench.physics.thermodynamics import relative_humidity
from subgridbench.physics.vertical import Columns
from subgridbench.tasks.definition import (
    Derived,
    Fields,
    Prognostic,
    Task,
    Track,
    Variable,
    by_name,
)
from subgridbench.tasks.diagnostics import negative_water_diagnostics
from subgridbench.tasks.regimes import RegimeDefinition, RegimeFamily, classes

CLUSTERS = 5

_STATE = by_name(
    Variable("U", "m s-1", "eastward wind", plausible=(-500, 500)),
    Variable("V", "m s-1", "northward wind", plausible=(-500, 500)),
    Variable("OMEGA", "Pa s-1", "pressure velocity; negative is upward", plausible=(-1e3, 1e3)),
    Variable("T", "K", "air temperature", plausible=(80, 400)),
    Variable("Q", "kg kg-1", "specific humidity", plausible=(-0.01, 0.1), display=(1000, "g/kg")),
)
_GRADIENTS = by_name(
    *(
        Variable(f"d{of}_d{axis}", units, f"{way} derivative of {of}", plausible=(-1, 1))
        for of, units in (("U", "s-1"), ("V", "s-1"), ("T", "K m-1"))
        for axis, way in (("x", "eastward"), ("y", "northward"))
    )
)
_SCALARS = by_name(
    Variable("PS", "Pa", "surface pressure", False, (2e4, 1.2e5)),
    Variable(
        "CAPE", "J kg-1", "convective available potential energy", False, (-1, 1e5), skewed=True
    ),
)
_FLUXES = by_name(
    *(
        Variable(
            f"OMEGA{of}_Flux",
            f"Pa s-1 {_STATE[of].units}",
            f"subgrid flux of {_STATE[of].long_name}; negative is upward",
            plausible=(-limit, limit),
            signed=True,
            display=(1000, "Pa/s g/kg") if of == "Q" else None,
        )
        for of, limit in (("Q", 10), ("T", 1e4), ("U", 1e4), ("V", 1e4))
    )
)
_INPUTS = (*_STATE, *_GRADIENTS, *_SCALARS)

# The paper's features, with the words for a cluster in which each is low and high.
_FEATURES = {
    "U500 - U850": ("easterly-shear", "westerly-shear"),
    "V500 - V850": ("northerly-shear", "southerly-shear"),
    "divergence at the lowest level": ("convergent", "divergent"),
    "vorticity at 500 hPa": ("negative-vorticity", "positive-vorticity"),
    "T at the lowest level - T850": ("stable", "steep-lapse"),
    "relative humidity at the lowest level": ("dry", "humid"),
    "PS": ("low-pressure", "high-pressure"),
    "CAPE": ("low-cape", "high-cape"),
    "OMEGAQ_Flux at 500 hPa": ("moisture-up", "moisture-down"),
    "OMEGAT_Flux at 500 hPa": ("heat-up", "heat-down"),
    "OMEGAU_Flux at 500 hPa": ("u-up", "u-down"),
    "OMEGAV_Flux at 500 hPa": ("v-up", "v-down"),
}


def _tendencies(fields: Fields, columns: Columns) -> dict[str, Tensor]:
    present = [of for of in "QTUV" if f"OMEGA{of}_Flux" in fields]
    upward = torch.stack([fields[f"OMEGA{of}_Flux"] for of in present]) / -GRAVITY
    return dict(zip(present, flux_convergence(upward, columns), strict=True))


def _features(f: Fields, columns: Columns) -> Tensor:
    middle, low = (int(np.abs(columns.grid.nominal_pressure - p).argmin()) for p in (5e4, 8.5e4))
    features = [
        f["U"][:, middle] - f["U"][:, low],
        f["V"][:, middle] - f["V"][:, low],
        f["dU_dx"][:, -1] + f["dV_dy"][:, -1],
        f["dV_dx"][:, middle] - f["dU_dy"][:, middle],
        f["T"][:, -1] - f["T"][:, low],
        relative_humidity(f["T"][:, -1], f["Q"][:, -1], columns.pressure[:, -1]),
        f["PS"],
        f["CAPE"],
        *(f[name][:, middle] for name in _FLUXES),
    ]
    return torch.stack(features, -1)


def _clusters(features: NDArray[np.float64]) -> RegimeDefinition:
    """k-means++ on standardised features, the largest cluster first."""
    from sklearn.cluster import KMeans

    centre = features.mean(0)
    scale = np.where(np.ptp(features, axis=0) > 0, features.std(0), 1.0)
    scaled = (features - centre) / scale
    count = min(CLUSTERS, len(np.unique(scaled, axis=0)))
    fit = KMeans(count, init="k-means++", n_init=4, random_state=0).fit(scaled)
    centroids = fit.cluster_centers_[np.argsort(-np.bincount(fit.labels_), kind="stable")]
    return RegimeDefinition(
        description="k-means++ clusters of the training split, each named by the features in "
        "which its centroid lies furthest from the mean",
        names=_names(centroids),
        features=list(_FEATURES),
        centre=centre.tolist(),
        scale=scale.tolist(),
        centroids=centroids.tolist(),
    )


def _names(centroids: NDArray[np.float64]) -> list[str]:
    """Two words for each centroid, and more where two would repeat an earlier name."""
    pairs, names = list(_FEATURES.values()), []
    for centroid in centroids:
        words = [pairs[i][int(centroid[i] > 0)] for i in np.argsort(-abs(centroid), kind="stable")]
        choices = (" ".join(words[:length]) for length in range(2, len(words) + 1))
        names.append(next(name for name in choices if name not in names))
    return names


TASK = Task(
    name="mesoscale-flux",
    paper="Ismaili, Wills and Beucler 2025",
    variables=_STATE
    | _GRADIENTS
    | _SCALARS
    | _FLUXES
    | by_name(Variable("LANDFRAC", "1", "land fraction", False, (-1e-3, 1.001))),
    targets=tuple(_FLUXES),
    tracks={
        # Coarse-grained omega knows of the subgrid motion, which a coarse model's omega does not.
        "no-omega": Track(tuple(name for name in _INPUTS if name != "OMEGA")),
        "with-omega": Track(_INPUTS, requires=("OMEGA",)),
    },
    # The paper's categories 0 to 5 (its Table 1).
    input_groups={
        "dry": ("U", "V", "T", "PS"),
        "temperature-gradient": ("dT_dx", "dT_dy"),
        "divergence": ("dU_dx", "dV_dy"),
        "vorticity": ("dV_dx", "dU_dy"),
        "moisture": ("Q", "CAPE"),
        "omega": ("OMEGA",),
    },
    surface_pressure="PS",
    derived={
        "CAPE": Derived(("T", "Q"), lambda f, columns: cape(f["T"], f["Q"], columns.pressure))
    },
    prognostics=(
        Prognostic("T", "temperature", ("OMEGAT_Flux",)),
        Prognostic("Q", "vapour", ("OMEGAQ_Flux",)),
        Prognostic("U", "wind", ("OMEGAU_Flux",)),
        Prognostic("V", "wind", ("OMEGAV_Flux",)),
    ),
    tendencies=_tendencies,
    regimes=(
        RegimeFamily(
            "cluster",
            ("U", "V", "T", "Q", "dU_dx", "dU_dy", "dV_dx", "dV_dy", *_SCALARS, *_FLUXES),
            _features,
            _clusters,
        ),
        RegimeFamily(
            "surface",
            ("LANDFRAC",),
            lambda f, columns: f["LANDFRAC"],
            classes("land fraction under or over one half", ["ocean", "land"], [0.5]),
        ),
        RegimeFamily(
            "cape",
            ("CAPE",),
            lambda f, columns: f["CAPE"],
            classes(
                "CAPE: under 100, 100 to 1000, and over 1000 J/kg",
                ["low", "moderate", "high"],
                [100.0, 1000.0],
            ),
        ),
    ),
    diagnostics=(
        *negative_water_diagnostics(
            ("Q", "OMEGAQ_Flux"),
            lambda f, columns: [f["Q"] + columns.time_step * _tendencies(f, columns)["Q"]],
        ),
    ),
    paper_figures=("level_mean_r2",),
)
