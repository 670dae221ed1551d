"""The site's settings, on a few small pages. `make docs` builds the real site, and fails on any warning."""

import io
from pathlib import Path

import pytest
from sphinx.application import Sphinx
from sphinx.util.docutils import docutils_namespace

pytestmark = pytest.mark.filterwarnings("ignore:::myst_parser")

SETTINGS = Path(__file__).parents[1] / "docs/site"
SOUND = r"""# Sound

$\sigma^2$ is in [the scenarios](../scenarios), under [a heading](../scenarios/README.md#a-heading), and in
[a file](../scenarios/one.toml).

$$
\frac{V}{D}
$$
"""
FAULTS = {
    "page": "[page](missing.md)",
    "anchor": "[anchor](sound.md#missing)",
    "own_anchor": "[anchor](#missing)",
    "file": "[file](../notebooks/missing.ipynb)",
    "folder": "[folder](../missing)",
    "image": "![image](missing.png)",
    "name": "`mc.missing`",
    "command": r"$\missing$",
    "brace": "$$\n\\frac{1}{2\n$$",
    "spaces": r"$ \sigma $",
}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    root, warnings = tmp_path_factory.mktemp("site"), io.StringIO()
    files = {"README.md": "# Home", "docs/sound.md": SOUND, "scenarios/one.toml": ""}
    files |= {"scenarios/README.md": "# Scenarios\n\n## A heading"}
    files |= {f"docs/bad_{name}.md": f"# Bad\n\n{text}\n" for name, text in FAULTS.items()}
    for name, text in files.items():
        (root / name).parent.mkdir(exist_ok=True)
        (root / name).write_text(text, encoding="utf-8")
    only_these = {"include_patterns": ["**.md"]}
    with docutils_namespace():
        Sphinx(root, SETTINGS, root / "build", root / "build/trees", "html", only_these, None, warnings).build()
    return root / "build", warnings.getvalue()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_gets_a_warning_that_names_its_page(site, fault):
    assert f"bad_{fault}.md" in site[1]


def test_a_new_page_is_in_the_menu_and_is_typeset_and_linked(site):
    built, warnings = site
    page = (built / "docs/sound.html").read_text(encoding="utf-8")
    assert "sound.md" not in warnings
    assert 'href="docs/sound.html"' in (built / "index.html").read_text(encoding="utf-8")
    assert "<mfrac><mi>V</mi><mi>D</mi></mfrac>" in page
    assert 'href="../scenarios/README.html"><span class="std std-doc">the scenarios' in page
    assert 'href="../scenarios/README.html#a-heading"' in page
    assert 'src="http' not in page
