from mcengine.studies.calibration.inputs.columns import KNOWN
from mcengine.tables import open_table


def table_of(folder, content, known=KNOWN, name="t.csv", dated=False, **settings):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return open_table({"file": name, **settings}, "equity", folder, known, dated)


def column_of(folder, cells, delimiter="\t", header="x", **settings):
    lines = [f"firm{delimiter}{header}", *(f'F{row}{delimiter}"{cell}"' for row, cell in enumerate(cells))]
    return table_of(folder, "\n".join(lines), **settings)
