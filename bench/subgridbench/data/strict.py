"""A Zarr store in which a missing or damaged chunk is an error, never a fill value."""

import google_crc32c
from zarr.abc.store import ByteRequest, Store
from zarr.core.buffer import Buffer, BufferPrototype
from zarr.storage import FsspecStore, LocalStore, WrapperStore

from subgridbench.errors import UserError


class StrictStore(WrapperStore[Store]):
    """Relies on the writer: it stores every chunk, zeros too, and ends each with a CRC-32C."""

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        value = await self._store.get(key, prototype, byte_range)
        if "/c/" not in key or byte_range is not None:
            return value
        raw = b"" if value is None else value.to_bytes()
        if len(raw) <= 4 or google_crc32c.value(raw[:-4]) != int.from_bytes(raw[-4:], "little"):
            raise UserError(
                f"{str(self._store).removeprefix('file://')}/{key} is "
                f"{'missing' if value is None else 'damaged'}. "
                "Copy the store again, or rebuild it with --overwrite."
            )
        return value


def strict_store(location: str) -> StrictStore:
    if "://" in location:
        return StrictStore(FsspecStore.from_url(location, read_only=True))
    return StrictStore(LocalStore(location, read_only=True))
