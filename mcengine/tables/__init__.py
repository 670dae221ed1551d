"""The one reader of the tables that users bring."""

from mcengine.tables.opening import open_table
from mcengine.tables.table import Table

__all__ = ["Table", "open_table"]
