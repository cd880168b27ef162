"""The call as a climate model makes it."""

import json

import pytest
import torch

import subgridbench as sb
from synthetic import Function, relaxation


def test_models_are_timed_side_by_side_on_one_thread_and_a_stated_grid(linear, toy):
    threads = set()

    def physics(inputs):
        threads.add(torch.get_num_threads())
        return {name: torch.from_numpy(v.numpy()) for name, v in relaxation(inputs).items()}

    torch.set_num_threads(2)
    try:
        report = sb.measure_speed(
            linear, toy, beside=[Function(physics)], batch_sizes=[8], grid_columns=384, seconds=0.01
        )
        assert (threads, report.machine.threads, torch.get_num_threads()) == ({1}, 1, 2)
    finally:
        torch.set_num_threads(1)
    assert [(c.model, c.form) for c in report.in_host] == [
        ("linear", "exported"),
        ("Function", "python"),
    ]
    for call in report.in_host:
        a_year = call.rate.median_seconds * (384 / 8) * 8 * 365  # a step is three hours
        assert call.rate.simulated_years_per_day == pytest.approx(86400 / a_year)


def test_the_command_defaults_to_a_hosts_sizes(linear, toy, cli):
    command = ["speed", linear, "--data", toy.location, "--in-host", "--seconds", "0.001"]
    report = json.loads(cli(*command, "--json")[1])
    assert [call["columns"] for call in report["in_host"]] == [4, 16, 64, 384]
    assert {(v["backend"], v["precision"]) for v in report["variants"]} == {("eager", "fp32")}
    assert "for one core, on 21,600 columns" in cli(*command, "--batch-size", "8")[1]
