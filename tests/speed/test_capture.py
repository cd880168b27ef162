"""What lets a CUDA graph capture a published network's idioms, on the simulated device."""

import pytest
import torch

from fake_gpu import DEVICE, fake_gpu
from subgridbench.speed.capture import Graph, WithoutWaiting
from subgridbench.speed.devices import Cuda


def idioms(values, repeats=(1, 2)):
    scale = torch.tensor([2.0, 3.0]).to(values.device)
    scale *= 2
    times = torch.tensor(repeats).to(values.device)
    scaled = values * torch.repeat_interleave(scale, times)
    scaled[scaled[:, 0] < 0] = torch.tensor(7.0).to(values.device)
    scaled[:, times.new_ones(3).cumsum(0) == 2] = torch.tensor(5.0).to(values.device)
    return scaled


def test_the_results_are_the_same_and_constants_are_copied_once(monkeypatch):
    values, mode = torch.tensor([[1.0, 1, 2], [-1, 1, 1]]), WithoutWaiting()
    with fake_gpu(monkeypatch) as counts:
        there = values.to(DEVICE)
        with mode:
            first = idioms(there)
            uploads = counts.uploads
            second = idioms(there)
            assert counts.uploads == uploads
            other = idioms(there, (3, 0))
    assert first.tolist() == second.tolist() == idioms(values).tolist() == [[4, 5, 12], [7, 5, 7]]
    assert other.tolist() == [[4, 5, 8], [7, 5, 7]]


def test_a_constant_that_was_edited_is_not_taken_for_its_first_value(monkeypatch):
    with fake_gpu(monkeypatch), WithoutWaiting():
        times = torch.tensor([1, 2]).to(DEVICE)
        times[0] += 1
        assert torch.repeat_interleave(times).tolist() == [0, 0, 1, 1]


@pytest.mark.gpu
def test_a_graph_replays_the_idioms_on_new_inputs():
    inputs = {"x": torch.ones(2, 3, device="cuda")}
    graph = Graph(lambda given: {"y": idioms(given["x"])}, inputs, Cuda(torch.device("cuda")))
    assert graph()["y"].tolist() == [[4, 5, 6]] * 2
    inputs["x"][1] = -1
    assert graph()["y"].tolist() == [[4, 5, 6], [7, 5, 7]]
