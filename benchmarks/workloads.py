"""Work that is timed both with this code and with the last release's, so it must run with both.

Run as a program, it does the work that each line of its input names, and prints the CPU seconds.
"""

import sys
import time

import torch

import subgridbench as sb
from subgridbench.data.store import open_store
from subgridbench.scoring.offline import Scorer


def chunks_of(store):
    """The whole test split in memory: each chunk's times, truth and predictions."""
    scorer, chunks = Scorer(store, "test", store.targets), []
    torch.manual_seed(0)
    for times in scorer.split.spans():
        batch = scorer.split.read(times, scorer.reads)
        truth = {name: batch.fields[name] for name in store.targets}
        # Errors as large as those of a fair model, since the signs' cost depends on their spread.
        guess = {n: 0.6 * y + 0.3 * y.std(0) * torch.randn_like(y) for n, y in truth.items()}
        chunks.append((times, batch, guess))
    scorer.add(*chunks[0])  # loads the compiled loops
    return chunks


def official_table(scorer, chunks):
    for _, batch, guess in chunks:
        weights = scorer.weights(batch.columns)
        for name, table in scorer.official.items():
            truth = batch.fields[name].numpy()
            table.add(truth, guess[name].numpy(), weights[truth.ndim - 1])
    return [table.finish() for table in scorer.official.values()]


def serve(location):
    store = open_store(location)
    scorer, chunks = Scorer(store, "test", store.targets), chunks_of(store)
    work = {
        "official table": lambda: official_table(scorer, chunks),
        "all sums": lambda: [scorer.add(*chunk) for chunk in chunks],
        "scores and intervals": scorer.finish,
        "evaluate": lambda: sb.evaluate("mlp", "climsim-mini", only="offline"),
    }
    work["all sums"]()
    print(sb.__file__, flush=True)
    for line in sys.stdin:
        start = time.process_time()
        work[line.strip()]()
        print(time.process_time() - start, flush=True)


if __name__ == "__main__":
    serve(sys.argv[1])
