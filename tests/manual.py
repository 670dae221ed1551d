"""Runs a page of the manual as its reader would. `python -m tests.manual PAGE` prints what each example prints,
and renews those of the page's pictures that its examples save.

- A `python` block is run, and so is each `mcengine` line of an `sh` block, unless `<!-- not run -->` comes before it.
- A block after a sentence that ends in "as `NAME`:" is saved under that name.
- A `text` block straight after an example is its output. Each of its lines must be printed, in that order, and `...`
  stands for anything. A figure may differ by one in its last digit, as it may on another CPU.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
import tomllib
import types
from dataclasses import dataclass
from decimal import Decimal
from pathlib import Path

from typer.testing import CliRunner

from mcengine.cli import app
from mcengine.studies.registry import study_from

BLOCK = re.compile(
    r"(?:as\s`(?P<file>[\w./-]+\.\w+)`:\n+)?(?P<skipped><!-- not run -->\n+)?"
    r"^```(?P<language>\w*)\n(?P<code>.*?)^```$(?:\n\n```text\n(?P<shown>.*?)^```$)?",
    re.MULTILINE | re.DOTALL,
)
FIGURE = re.compile(r"(-?\d[\d,]*\.\d+(?:e[-+]?\d+)?)")
COLUMNS = "110"


@dataclass
class Example:
    code: str
    shown: str | None
    printed: str


def run_commands(script):
    """`make` and `pip` lines are run by CI itself."""
    printed = ""
    for line in script.replace("\\\n", " ").splitlines():
        command, _, file = line.partition(" > ")
        words = shlex.split(command, comments=True)
        if words[:1] == ["mcengine"]:
            done = CliRunner().invoke(app, words[1:], catch_exceptions=False, env={"COLUMNS": COLUMNS})
            assert done.exit_code == 0, f"{line}\n{done.output}"
            if file:
                Path(file.split()[0]).write_text(done.stdout, encoding="utf-8")
            else:
                printed += done.output
    return printed


def run_examples(page):
    """In the current folder."""
    reader = types.ModuleType("__main__")
    with contextlib.ExitStack() as restore:
        restore.callback(sys.modules.__setitem__, "__main__", sys.modules["__main__"])
        sys.modules["__main__"] = reader
        for block in BLOCK.finditer(page.read_text(encoding="utf-8")):
            language, code = block["language"], block["code"]
            compiled = compile(code, str(page), "exec") if language == "python" else None
            scenario = tomllib.loads(code) if language == "toml" else {}
            if block["skipped"]:
                continue
            if block["file"]:
                Path(block["file"]).write_text(code, encoding="utf-8")
            elif compiled:
                with contextlib.redirect_stdout(io.StringIO()) as printed:
                    exec(compiled, vars(reader))
                yield Example(code, block["shown"], printed.getvalue())
            elif "study" in scenario:
                assert study_from(scenario).scenario["study"] == scenario["study"]
            elif language in ("sh", "bash"):
                yield Example(code, block["shown"], run_commands(code))


def _squeezed(line):
    return re.sub(r"─+", "─", " ".join(line.split()))


def _is_printed_as(shown, printed):
    parts = FIGURE.split(shown)
    words = (".*".join(re.escape(piece.strip()) for piece in part.split("...")) for part in parts[::2])
    match = re.fullmatch(rf" ?(?<!\d)(?<!\d,){FIGURE.pattern} ?".join(words), printed)
    if not match:
        return False
    for figure, found in zip(parts[1::2], match.groups(), strict=True):
        figure, found = Decimal(figure.replace(",", "")), Decimal(found.replace(",", ""))
        if abs(figure - found) > Decimal(1).scaleb(figure.as_tuple().exponent):
            return False
    return True


def first_line_not_printed(shown, printed):
    remaining = iter([_squeezed(line) for line in printed.splitlines()])
    for line in map(_squeezed, shown.splitlines()):
        if line not in ("", "...") and not any(_is_printed_as(line, candidate) for candidate in remaining):
            return line
    return None


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    for page in pages:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            for example in run_examples(page):
                print(f"{page.name} >>> {example.code.strip().splitlines()[-1]}\n{example.printed}")
                if missing := first_line_not_printed(example.shown or "", example.printed):
                    print(f"The page shows a line that was not printed: {missing}\n")
            for picture in Path().glob("*.png"):
                if f"]({picture.name})" in page.read_text(encoding="utf-8"):
                    shutil.copy(picture, page.parent)
