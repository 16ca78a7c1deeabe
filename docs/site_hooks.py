"""MkDocs hooks that make a self-contained site out of pages that also read as plain Markdown.

The README becomes the home page. A source file that a page links to is copied into the site.
Equations become MathML when the site is built, so a browser needs no script to typeset them.
"""

import html
import logging
import os
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File

DOCS = Path(__file__).resolve().parent
ROOT = DOCS.parent
ROOT_PAGES = {"index.md": ROOT / "README.md", "contributing.md": ROOT / "CONTRIBUTING.md"}
LINK = re.compile(r"(?<=\]\()[\w./@-]+(?=[#)])")
EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
TABLE = re.compile(r"<table>.*?</table>", re.DOTALL)
CODE = re.compile(r"(?<=<code>)[^<]+")

log = logging.getLogger("mkdocs.hooks")


def origin(uri):
    return ROOT_PAGES.get(uri, DOCS / uri)


def place_in_site(path):
    for uri, page in ROOT_PAGES.items():
        if path == page:
            return uri
    if path.is_relative_to(DOCS):
        return str(path.relative_to(DOCS))
    # A browser shows .txt, where it would download .h or .v.
    return f"source/{path.relative_to(ROOT)}{'.md' if path.is_dir() else '.txt'}"


def on_files(files, config):
    for uri, path in ROOT_PAGES.items():
        files.append(File.generated(config, uri, abs_src_path=str(path)))
    for page in files.documentation_pages():
        for target in LINK.findall(page.content_string):
            add_source((origin(page.src_uri).parent / target).resolve(), files, config)


def add_source(path, files, config):
    uri = place_in_site(path)
    if not uri.startswith("source/") or files.get_file_from_path(uri):
        return
    if path.is_file():
        # The byte-order mark tells the browser that the text is UTF-8.
        files.append(File.generated(config, uri, content=path.read_text().encode("utf-8-sig")))
    elif path.is_dir():
        lines = [f"# {path.relative_to(ROOT)}/\n"]
        for each in sorted(path.rglob("*")):
            if each.is_file() and "__pycache__" not in each.parts:
                add_source(each, files, config)
                lines.append(f"- [{each.relative_to(path)}]({each.relative_to(path.parent)}.txt)")
        listing = File.generated(config, uri, content="\n".join(lines))
        listing.inclusion = listing.inclusion.NOT_IN_NAV
        files.append(listing)


def on_page_markdown(markdown, page, **_):
    uri = page.file.src_uri

    def relocate(link):
        target = place_in_site((origin(uri).parent / link[0]).resolve())
        return os.path.relpath(target, Path(uri).parent)

    return markdown if uri.startswith("source/") else LINK.sub(relocate, markdown)


def fit_in_cell(code):
    # Plain Markdown needs a bar in a cell escaped, and MkDocs would show that backslash.
    text = code[0].replace(r"\|", "|")
    # A long key may wrap after a dot, so that it leaves room for the other columns.
    return re.sub(r"(?<=[a-z\]]\.)(?=[a-z])", "<wbr>", text) if len(text) > 24 else text


def on_page_content(content, page, **_):
    def typeset(match):
        latex = html.unescape(match[2])
        mathml = convert(latex, display="block" if match[1] == "div" else "inline")
        for command in re.findall(r"\\[A-Za-z]+", mathml):
            log.warning("%s: an equation has the unknown command %s", page.file.src_uri, command)
        return mathml

    content = TABLE.sub(lambda table: CODE.sub(fit_in_cell, table[0]), content)
    return EQUATION.sub(typeset, content)
