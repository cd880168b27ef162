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


def test_a_check_passes_19_of_20_unchanged_runs_and_catches_a_fifth(benchmark, lite, tmp_path):
    model = sb.load_model(sb.train("mlp", lite, out=tmp_path / "mlp", max_steps=20))
    options = {"batch_sizes": [384], "precisions": ["fp32"], "backends": ["eager"]}
    options["history"] = tmp_path / "history"

    def passes(factor):
        report = sb.measure_speed(Slowed(model, factor), lite, check=True, **options)
        print(f"{factor} times the work: {report.check[0].slowdown:+.1%}")
        return report.passed

    sb.measure_speed(Slowed(model, 1), lite, record=True, **options)
    rounds = benchmark.pedantic(lambda: [list(map(passes, (1, 1, 1.2, 1, 1))) for _ in range(5)])
    caught = 5 - sum(verdicts.pop(2) for verdicts in rounds)
    passed = sum(map(sum, rounds))
    print(f"{passed} of 20 unchanged runs passed, and {caught} of 5 slower ones were caught")
    assert passed >= 19
    assert caught == 5
