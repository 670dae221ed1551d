"""Links that the site adds to the pages, and those of GitHub's that it must lead elsewhere."""

import posixpath
import re

from contents import GENERATED
from docutils import nodes
from sphinx.addnodes import desc_signature, pending_xref
from sphinx.application import Sphinx

import mcengine as mc

_OVERVIEW = "docs/python"


def link_code(app: Sphinx, tree: nodes.document) -> None:
    """`mc.fit` leads to the reference, and `docs/estimators.md` to that page. The build fails if either is missing."""
    for code in list(tree.findall(nodes.literal)):
        if _is_inside(code, nodes.reference | nodes.title | pending_xref | desc_signature):
            continue
        text = code.astext()
        if app.env.docname == _OVERVIEW and text in mc.__all__:
            text = f"mc.{text}"
        if name := re.fullmatch(r"mc\.([A-Za-z][\w.]*)(\(.*\))?", text):
            if name[1].isupper() and name[1] not in mc.__all__:  # a placeholder, such as mc.NAME
                continue
            target = {"refdomain": "py", "reftype": "obj", "reftarget": f"mcengine.{name[1]}"}
        elif page := re.fullmatch(r"(docs/[\w/-]+)\.md", text):
            target = {"refdomain": "std", "reftype": "doc", "reftarget": f"/{page[1]}", "refexplicit": False}
        else:
            continue
        link = pending_xref("", code.deepcopy(), refdoc=app.env.docname, refwarn=True, **target)
        link.source, link.line = code.source, code.line
        code.replace_self(link)


def link_folders(app: Sphinx, tree: nodes.document) -> None:
    """GitHub lists a folder's files. The site leads to the page about the folder, or keeps the words alone."""
    for link in list(tree.findall(pending_xref)):
        folder = posixpath.normpath(posixpath.join(posixpath.dirname(app.env.docname), link["reftarget"]))
        if link["reftype"] != "myst" or link["refdomain"] == "doc" or not (app.srcdir / folder).is_dir():
            continue
        if pages := app.env.found_docs & {f"{folder}/README", f"{GENERATED}/{folder}"}:
            link.attributes.update(refdomain="doc", reftarget=min(pages), reftargetid=None)
        else:
            link.replace_self(link.children)


def _is_inside(node: nodes.Node, kinds: type) -> bool:
    return node.parent is not None and (isinstance(node.parent, kinds) or _is_inside(node.parent, kinds))


def setup(app: Sphinx) -> None:
    app.connect("doctree-read", link_folders)
    app.connect("doctree-read", link_code)
