"""The one reader of the tables that users bring. It is imported when it is first used."""

from typing import TYPE_CHECKING

import lazy_loader

if TYPE_CHECKING:
    from mcengine.tables.opening import open_table as open_table
    from mcengine.tables.table import Table as Table
else:
    __getattr__, __dir__, __all__ = lazy_loader.attach(
        __name__, submod_attrs={"opening": ["open_table"], "table": ["Table"]}
    )
