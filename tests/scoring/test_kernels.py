"""The short cuts that make scoring quick give what the plain formulas give."""

import numpy as np
import pytest
import torch

from subgridbench.physics.vertical import Columns, VerticalGrid
from subgridbench.scoring.kernels import Weight
from subgridbench.scoring.official import Official
from subgridbench.scoring.physics import Physics, add_physics
from subgridbench.scoring.signs import _rounded_down
from subgridbench.tasks.definition import Diagnostic
from subgridbench.tasks.diagnostics import TwoSteps
from subgridbench.tasks.step import Batch


@pytest.mark.parametrize("levels", [1, 7])
def test_the_official_table_of_more_columns_than_a_tile_holds(levels):
    random, times, columns = np.random.default_rng(0), 3, 1001
    y, p, crps = random.normal(size=(3, times * columns, levels)).astype(np.float32)
    area, pressure = random.uniform(1, 2, (2, times * columns))
    a, b = random.uniform(1, 2, (2, levels))
    table = Official(3.0, y[:columns], Weight(area[:columns], pressure[:columns], a, b), members=2)
    table.add(y, p, Weight(area, pressure, a, b), crps.astype(float))
    scale = 3 * area[:, None] * (a + b * pressure[:, None])
    truth, error = ((v * scale).reshape(times, -1) for v in (y, p.astype(float) - y))
    found = table.finish()
    assert found.mae == pytest.approx(abs(error).mean())
    assert found.bias == pytest.approx(error.mean())
    assert found.r2 == pytest.approx((1 - (error**2).mean(0) / truth.var(0)).mean())
    assert found.crps == pytest.approx((crps * scale).mean())


def test_a_value_next_to_a_threshold_passes_it_in_float32_as_in_float64():
    thresholds = np.append(np.random.default_rng(0).uniform(size=100), [0, 0.5])
    near = thresholds.astype(np.float32)
    values = np.stack([np.nextafter(near, -1), near, np.nextafter(near, 2)])
    rounded = _rounded_down(thresholds, values.dtype)
    assert rounded.dtype == np.float32
    np.testing.assert_array_equal(values > rounded, values > thresholds)


def test_diagnostics_share_a_first_step_and_integrate_as_columns_do():
    torch.manual_seed(0)
    count, calls = 5000, []  # more samples than are taken at once
    grid = VerticalGrid.of([1, 2], [0.1, 0.6], [0, 3e3, 0], [0, 0.3, 1])
    pressure, latitude, area = 1e5 * (1 + torch.rand(3, count)) / 2
    true, state, model = torch.randn(3, count, 2)
    batch = Batch({"y": true, "x": state}, {}, Columns(grid, 1.0, pressure, latitude, area))

    def first(fields, columns):
        calls.append(len(columns))
        return fields["x"] + fields["y"]

    steps = (lambda v, columns: columns.integrate(v)), (lambda v, _: v[:, 0])
    physics = [Physics(Diagnostic("", "", "", (), TwoSteps(first, then))) for then in steps]
    add_physics(physics, batch, [{"y": model}])
    assert sum(calls) == 2 * count
    columns = batch.columns.map(torch.Tensor.double)
    for each, then in zip(physics, steps, strict=True):
        sums = [float(columns.area @ then(state.double() + y, columns)) for y in (true, model)]
        assert each.sums == pytest.approx(sums, rel=1e-10)
