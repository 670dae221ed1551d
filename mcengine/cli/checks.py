"""`mcengine status` and `mcengine verify`. Neither changes a store."""

import logging
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mcengine.cli import options
from mcengine.cli.results import StorePath
from mcengine.errors import InputError, RunError
from mcengine.tables.wording import counted

if TYPE_CHECKING:
    from mcengine.engine.plan import Study
    from mcengine.engine.verification import Verification

_MOST_FAULTS_LISTED = 20

_log = logging.getLogger("mcengine")


def print_rows(rows: Mapping[str, str]) -> None:
    from mcengine.report.cells import printable

    width = max(map(len, rows))
    for label, text in rows.items():
        print(printable(f"{label:{width}}"), printable(str(text)), sep="  ", flush=True)


def status(store: StorePath) -> None:
    """Print the progress of a running, stopped or finished study."""
    from mcengine.engine.store.backends.base import explained_faults
    from mcengine.engine.store.backends.opening import open_storage
    from mcengine.engine.store.status import status_of

    storage = open_storage(store)
    with explained_faults(storage):
        found = status_of(storage)
    if found.holder:
        state = f"running: {found.holder}"
    elif not found.complete:
        state = "stopped, unfinished: run the scenario again to resume"
    elif all(done == total for done, total in found.stages.values()):
        state = "finished"
    else:
        state = "finished, but blocks have since gone missing: run the scenario again to redo them"
    stages = {
        f"  {name}": f"{done:,} of {total:,} blocks ({100 * done // total if total else 100}%)"
        for name, (done, total) in found.stages.items()
    }
    if found.has_earlier_result:
        state += "; the last finished result can still be shown"
    print_rows({"Study": found.study or "starting", "State": state, **stages})


def verify(
    store: StorePath,
    sample: Annotated[int, typer.Option(min=0, metavar="N", help="Blocks of each stage to recompute.")] = 8,
    scenario: Annotated[
        str | None, typer.Option(metavar="FILE", help="The scenario, if its input files are not here or by the store.")
    ] = None,
    allow_code: options.AllowCode = False,
) -> None:
    """Check a store for damage, and recompute a sample of it."""
    from mcengine.engine.store.backends.base import explained_faults
    from mcengine.engine.store.backends.opening import open_storage
    from mcengine.engine.verification import Verification

    storage = open_storage(store)
    check = Verification(storage)
    study = _stored_study(check, store, scenario, allow_code) if sample else None
    with explained_faults(storage):
        check.check_metadata()
        check.check_chunks()
        if study:
            check.recompute(study, sample)
    _print_findings(check, storage.name)


def _stored_study(check: "Verification", store: str, scenario: str | None, allow_code: bool) -> "Study | None":
    """A store keeps its scenario but not where that was, so its input files are sought in the likely folders."""
    from mcengine.studies.shared.loading import BUNDLED, load_scenario

    attributes = check.manifest.pending or check.manifest.attributes
    if scenario is not None:
        values, folder = load_scenario(scenario)
        try:
            return _rebuilt(attributes, attributes["scenario"], folder, allow_code)  # it may have been run with --set
        except InputError:
            return _rebuilt(attributes, values, folder, allow_code)
    faults = []
    for folder in dict.fromkeys([Path.cwd(), Path(store).expanduser().absolute().parent, BUNDLED]):
        try:
            return _rebuilt(attributes, attributes["scenario"], folder, allow_code)
        except InputError as error:
            faults.append(error)
    why = f"{faults[0]} If the inputs are elsewhere, give --scenario."
    if "<DataFrame>" in str(faults[0]):
        why = "The run took its tables from Python, and the store does not keep them."
    check.findings.skipped.append(f"No block was recomputed. {why}")
    return None


def _rebuilt(attributes: Mapping[str, Any], values: Mapping[str, Any], folder: Path, allow_code: bool) -> "Study":
    from mcengine.engine.store.changes import differences
    from mcengine.studies.registry import build_study
    from mcengine.studies.shared.context import Context

    study = build_study(values, Context(folder, allow_code))
    if found := differences(attributes, study):
        raise InputError(f"The store holds another scenario: {found}.")
    return study


def _print_findings(check: "Verification", name: str) -> None:
    found = check.findings
    faults = found.damaged + found.different
    recomputed = f"{found.recomputed:,} blocks" + (" and the summary" if found.summary_recomputed else "")
    how = "to the bit" if check.to_the_bit else "to rounding, as other code or another kind of machine made the store"
    print_rows(
        {
            "State": "finished" if check.manifest.settled else "unfinished",
            "Checked": f"{found.chunks:,} chunks",
            "Recomputed": f"{recomputed}, compared {how}" if found.recomputed else "nothing",
            "Result": counted(len(faults), "fault") if faults else "OK",
        }
    )
    for fault in faults[:_MOST_FAULTS_LISTED]:
        print_rows({"": fault})
    for reason in found.skipped:
        _log.warning("%s", reason)
    if found.different:
        raise RunError(f"{name} holds values that its scenario does not give here. Run it afresh with --overwrite.")
    if found.damaged:
        raise RunError(f"{name} is damaged. Run its scenario again: only the damaged parts are redone.")
