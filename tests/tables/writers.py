"""The least that makes an ods, xlsb or sas7bdat file, from the formats' public descriptions."""

import datetime
import io
import struct
import zipfile


def _zipped(members):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def ods(rows):
    def cell(value):
        if isinstance(value, datetime.date):
            return f'<table:table-cell office:value-type="date" office:date-value="{value}"/>'
        if isinstance(value, str):
            return f'<table:table-cell office:value-type="string"><text:p>{value}</text:p></table:table-cell>'
        return f'<table:table-cell office:value-type="float" office:value="{value}"/>'

    spaces = " ".join(
        f'xmlns:{name}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"' for name in ("office", "table", "text")
    )
    table = "".join(f"<table:table-row>{''.join(map(cell, row))}</table:table-row>" for row in rows)
    return _zipped(
        {
            "mimetype": "application/vnd.oasis.opendocument.spreadsheet",
            "META-INF/manifest.xml": '<manifest xmlns="urn:oasis:names:tc:opendocument:xmlns:manifest:1.0"/>',
            "content.xml": f"<office:document-content {spaces}><office:body><office:spreadsheet>"
            f'<table:table table:name="Data">{table}</table:table>'
            "</office:spreadsheet></office:body></office:document-content>",
        }
    )


def xlsb(rows):
    """Dates are serial numbers in a cell style with the built-in date format."""

    def record(kind, content=b""):
        number = bytes([kind]) if kind < 128 else bytes([kind & 127 | 128, kind >> 7])
        return number + bytes([len(content)]) + content

    def text(value):
        return struct.pack("<I", len(value)) + value.encode("utf-16-le")

    def cell(column, value):
        if isinstance(value, str):
            return record(6, struct.pack("<II", column, 0) + text(value))
        is_date = isinstance(value, datetime.date)
        number = (value - datetime.date(1899, 12, 30)).days if is_date else value
        return record(5, struct.pack("<IId", column, is_date, number))

    cells = b"".join(
        record(0, struct.pack("<I", number) + bytes(21)) + b"".join(cell(*pair) for pair in enumerate(row))
        for number, row in enumerate(rows)
    )
    extent = record(148, struct.pack("<4I", 0, len(rows) - 1, 0, max(map(len, rows)) - 1))
    sheet = record(156, struct.pack("<II", 0, 1) + text("rId1") + text("Data"))
    styles = b"".join(record(47, struct.pack("<HH", 0, form) + bytes(12)) for form in (0, 14))
    kinds = "http://schemas.openxmlformats.org/officeDocument/2006/relationships"
    link = '<Relationships><Relationship Id="rId1" Type="{}/{}" Target="{}"/></Relationships>'
    return _zipped(
        {
            "[Content_Types].xml": "<Types/>",
            "_rels/.rels": link.format(kinds, "officeDocument", "xl/workbook.bin"),
            "xl/_rels/workbook.bin.rels": link.format(kinds, "worksheet", "worksheets/sheet1.bin"),
            "xl/workbook.bin": record(131) + record(143) + sheet + record(144) + record(157, bytes(26)) + record(132),
            "xl/styles.bin": record(617, struct.pack("<I", 2)) + styles + record(618),
            "xl/worksheets/sheet1.bin": record(129) + extent + record(145) + cells + record(146) + record(130),
        }
    )


def sas7bdat(rows, date_format="YYMMDDN", encoding="utf-8"):
    """32-bit and little-endian: a header, a page that describes the columns, and a page of rows."""
    names, *rows = rows
    page, width, count = 4096, 16, len(names)
    is_text = [isinstance(value, str) for value in rows[0]]
    sizes = [width if text else 8 for text in is_text]

    def block(size, *fields):
        content = bytearray(size)
        for offset, form, *values in fields:
            struct.pack_into("<" + form, content, offset, *values)
        return bytes(content)

    def cell(value):
        if isinstance(value, str):
            return value.encode(encoding).ljust(width)
        return struct.pack(
            "<d", (value - datetime.date(1960, 1, 1)).days if isinstance(value, datetime.date) else value
        )

    words = b"".join(word.encode().ljust(width) for word in (date_format, *names))
    described = [
        block(480, (0, "I", 0xF7F7F7F7), (20, "II", sum(sizes), len(rows)), (36, "I", count), (52, "I", page)),
        block(12, (0, "II", 0xF6F6F6F6, count)),
        block(36, (0, "IH", 0xFFFFFFFD, 32 + len(words))) + words + bytes(8),
        block(
            20 + 8 * count,
            (0, "IH", 0xFFFFFFFF, 8 + 8 * count),
            *((12 + 8 * n, "3H", 0, 32 + width * (n + 1), len(name)) for n, name in enumerate(names)),
        ),
        block(
            20 + 12 * count,
            (0, "IH", 0xFFFFFFFC, 8 + 12 * count),
            *((12 + 12 * n, "IIHB", sum(sizes[:n]), sizes[n], 0, 1 + is_text[n]) for n in range(count)),
        ),
        *(
            block(52, (0, "I", 0xFFFFFBFE), (34, "3H", 0, 32, len(date_format) * isinstance(value, datetime.date)))
            for value in rows[0]
        ),
    ]
    starts = [page - sum(map(len, described[: n + 1])) for n in range(len(described))]
    pointers = [(24 + 12 * n, "II", starts[n], len(one)) for n, one in enumerate(described)]
    magic = bytes(12) + bytes.fromhex("c2ea8160b31411cfbd92080009c7318c181f1011")
    header = block(
        1024, (0, "32s", magic), (37, "B", 1), (70, "B", 20), (196, "III", 1024, page, 2), (216, "8s", b"9.0401M0")
    )
    meta = block(starts[-1], (16, "3H", 0, len(described), len(described)), *pointers) + b"".join(described[::-1])
    data = block(24, (16, "2H", 256, len(rows))) + b"".join(cell(value) for row in rows for value in row)
    return header + meta + data.ljust(page, b"\0")
