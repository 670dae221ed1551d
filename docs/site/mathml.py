"""Typesets TeX as MathML at build time, so that formulas need no script and no network."""

import re

from docutils import nodes
from math_core import LatexError, LatexToMathML
from sphinx.application import Sphinx
from sphinx.util import logging
from sphinx.writers.html5 import HTML5Translator

_CONVERTER = LatexToMathML(fancy_error=False, allow_unreliable_rendering=True)
_TEX = re.compile(r"\$\$|\$.*(\\[A-Za-z]|[_^]\{).*\$", re.DOTALL)
_log = logging.getLogger(__name__)


def typeset(writer: HTML5Translator, formula: nodes.math | nodes.math_block) -> None:
    is_block = isinstance(formula, nodes.math_block)
    tex = formula.astext().strip("`")  # GitHub also takes $`...`$
    try:
        mathml = _CONVERTER.convert_with_local_state(tex, displaystyle=is_block)
    except LatexError as error:
        _log.warning("The formula %s is not valid TeX: %s", tex, error, location=formula)
    else:
        writer.body.append(f'<div class="formula">{mathml}</div>\n' if is_block else mathml)
    raise nodes.SkipNode


def refuse_loose_tex(app: Sphinx, tree: nodes.document) -> None:
    """A formula whose dollar signs are misplaced is read as prose, here and on GitHub."""
    for paragraph in tree.findall(nodes.paragraph):
        prose = "".join(part.astext() for part in paragraph if isinstance(part, nodes.Text))
        if found := _TEX.search(prose):
            fix = "Put no space just inside a $, no digit just outside it, and blank lines around $$."
            _log.warning("%s is not read as a formula. %s", found[0], fix, location=paragraph)


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", refuse_loose_tex)
    app.add_html_math_renderer("mathml", inline_renderers=(typeset, None), block_renderers=(typeset, None))
