"""The call as a climate model makes it."""

import json

import pytest
import torch

import subgridbench as sb
from subgridbench.speed.devices import Cpu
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


class Seldom(torch.nn.Module):
    """It works once in four steps, and that takes 40 ms on the clock that it keeps."""

    state, steps_per_cycle, clock = {"left": (1,)}, 4, 0.0

    def forward(self, inputs):
        due = inputs["left"] < 1
        self.clock += 0.04 * float(due.double().mean())
        return relaxation(inputs) | {"left": torch.where(due, 3.0, inputs["left"] - 1)}


def test_work_that_is_done_once_in_a_cycle_is_shared_among_its_steps(toy, monkeypatch):
    model, real = Seldom(), Cpu.seconds

    def seconds(device, call):
        start, passed = model.clock, real(device, call)
        return model.clock - start or passed

    monkeypatch.setattr(Cpu, "seconds", seconds)
    report = sb.measure_speed(model, toy, in_host=True, batch_sizes=[8], seconds=0.01)
    assert report.in_host[0].rate.median_seconds == pytest.approx(0.01)
    assert report.variants[0].on_device.median_seconds == pytest.approx(0.01)
    speed = sb.evaluate(model, toy, only="speed", batch_size=8).speed
    assert speed.columns_per_second == pytest.approx(800)


def test_it_says_why_conventional_physics_is_not_beside_a_model(linear, toy, cli):
    options = "--in-host", "--batch-size", "4", "--seconds", "0.001"
    _, _, err = cli("speed", linear, "--data", toy.location, *options)
    assert "Conventional physics is not timed" in err
    assert "climsim-lite" in err
