"""Running the steps before and after a piece of work in threads of their own."""

from collections.abc import Callable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from itertools import chain, pairwise
from typing import Any, TypeVar

Item = TypeVar("Item")
Read = TypeVar("Read")
Made = TypeVar("Made")


def in_turn(
    items: Iterable[Item],
    read: Callable[[Item], Read],
    work: Callable[[Item, Read], Made],
    keep: Callable[[Item, Read, Made], None],
) -> None:
    for item in items:
        given = read(item)
        keep(item, given, work(item, given))


def overlapped(
    items: Iterable[Item],
    read: Callable[[Item], Read],
    work: Callable[[Item, Read], Made],
    keep: Callable[[Item, Read, Made], None],
) -> None:
    """As `in_turn`, but while one item is worked on, the next is read and the last is kept.

    Each step still sees the items in order, and `work` runs in the caller's thread.
    """
    with ThreadPoolExecutor(1) as reader, ThreadPoolExecutor(1) as keeper:
        reads = ((item, reader.submit(read, item)) for item in items)
        kept: Future[Any] = keeper.submit(int)
        for current, _ in pairwise(chain(reads, [None])):  # looking ahead starts the next read
            assert current is not None
            item, given = current[0], current[1].result()
            made = work(item, given)
            kept.result()
            kept = keeper.submit(keep, item, given, made)
        kept.result()
