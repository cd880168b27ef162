"""`speed --check` against one record, on this machine's real noise."""

import time

import torch

import subgridbench as sb


class Slowed(torch.nn.Module):
    def __init__(self, model, factor):
        super().__init__()
        self.model, self.factor = model, factor

    def forward(self, inputs):
        start = time.thread_time()
        outputs = self.model(inputs)
        end = start + self.factor * (time.thread_time() - start)
        while time.thread_time() < end:
            pass
        return outputs


def test_a_check_passes_unchanged_runs_and_catches_19_of_20_slower_ones(benchmark, lite, tmp_path):
    model = sb.load_model(sb.train("mlp", lite, out=tmp_path / "mlp", max_steps=20))
    options = {"batch_sizes": [384], "precisions": ["fp32"], "backends": ["eager"]}
    options["history"] = tmp_path / "history"

    def passes(factor):
        report = sb.measure_speed(Slowed(model, factor), lite, check=True, **options)
        print(f"{factor} times the work: {report.check[0].slowdown:+.1%}")
        return report.passed

    sb.measure_speed(Slowed(model, 1), lite, record=True, **options)
    rounds = benchmark.pedantic(lambda: [(passes(1), passes(1.2)) for _ in range(20)])
    passed, missed = map(sum, zip(*rounds, strict=True))
    print(f"{passed} of 20 unchanged runs passed, and {20 - missed} of 20 slower ones were caught")
    assert passed == 20
    assert missed <= 1
