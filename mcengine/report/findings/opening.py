"""The sections that open a page.

Module ``mcengine.report.findings.KIND`` has ``sections(summary)``, which gives paragraphs by heading, "Findings" first.
It reads the summary alone, which an older store may have less of. Empty paragraphs and sections are dropped here.
"""

from importlib import import_module

import xarray as xr

from mcengine.report.cells import printable
from mcengine.tables.wording import counted


def findings_of(summary: xr.Dataset) -> dict[str, list[str]]:
    sections = import_module(f"mcengine.report.findings.{summary.attrs['study']}").sections(summary)
    found = {heading: [printable(one) for one in paragraphs if one] for heading, paragraphs in sections.items()}
    if warnings := summary.attrs["warnings"]:
        advice = f"Read {'it' if len(warnings) == 1 else 'them'} below before you rely on these figures."
        found["Findings"].append(f"The run gave {counted(len(warnings), 'warning')}. {advice}")
    return {heading: paragraphs for heading, paragraphs in found.items() if paragraphs}
