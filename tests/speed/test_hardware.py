"""Speeds are compared by the hardware's name, so unlike processors must not share one."""

import pytest

from subgridbench.models.device import processor_in


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        ("AMD EPYC", "AMD EPYC, family 25 model 1"),
        ("Intel(R) Xeon(R) CPU @ 2.20GHz", "Intel(R) Xeon(R) CPU @ 2.20GHz, family 25 model 1"),
        ("AMD EPYC 7763 64-Core Processor", "AMD EPYC 7763 64-Core Processor"),
    ],
)
def test_a_name_without_a_model_number_gets_the_family_and_model(name, shown):
    core = f"processor\t: 0\ncpu family\t: 25\nmodel\t\t: 1\nmodel name\t: {name}\n\n"
    assert processor_in(core + core.replace(name, "another")) == shown


def test_a_table_without_a_name_gives_none():
    assert processor_in("processor\t: 0\nCPU implementer\t: 0x41\n") is None
