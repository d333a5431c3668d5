"""The former home of what is now in `chunks`."""

from backtest.store.chunks import DamagedStoreError, read_attributes, write_attributes

__all__ = ["DamagedStoreError", "read_attributes", "write_attributes"]
