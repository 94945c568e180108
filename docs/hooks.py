"""What MkDocs adds to the pages when it builds the manual."""

import html
import json
import re
from collections.abc import Iterator
from pathlib import Path

import typer.main
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

from epifit.cli import app

ROOT = Path(__file__).parents[1]
# Pages link to these files of the repository, which lie outside docs/.
LINKED = "data/*.md", "workflows/*.py"


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for path in (path for pattern in LINKED for path in sorted(ROOT.glob(pattern))):
        files.append(File.generated(config, path.relative_to(ROOT).as_posix(), abs_src_path=str(path)))
    return files


def _commands() -> Iterator[str]:
    for name, command in typer.main.get_command(app).commands.items():
        context = command.context_class(command, info_name=f"epifit {name}", terminal_width=88)
        yield f"## {name}\n\n```text\n{command.get_help(context)}\n```"


def _notebook() -> Iterator[str]:
    notebook = json.loads((ROOT / "docs" / "guides" / "first-fit.ipynb").read_text(encoding="utf-8"))
    for cell in notebook["cells"]:
        text = "".join(cell["source"])
        yield f"```python\n{text}\n```" if cell["cell_type"] == "code" else text


def on_page_markdown(markdown: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    for name, parts in {"commands": _commands, "notebook": _notebook}.items():
        if (marker := f"<!-- {name} -->") in markdown:
            markdown = markdown.replace(marker, "\n\n".join(parts()))
    # In the built manual, the linked files are one level nearer.
    return re.sub(r"\]\(\.\./((?:\.\./)*(?:data|workflows)/)", r"](\1", markdown)


def on_page_content(content: str, page: Page, config: MkDocsConfig, files: Files) -> str:
    """Return the page with its equations as MathML, which a browser draws without a script."""

    def typeset(match: re.Match[str]) -> str:
        return match[1] + convert(html.unescape(match[3]), display="block" if match[2] == "[" else "inline")

    return re.sub(r'(class="arithmatex">)\\([\[(])(.*?)\\[\])]', typeset, content, flags=re.S)
