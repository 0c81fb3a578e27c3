"""So that the manual builds with no network: formulas as MathML, notebooks as pages, links."""

import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

CODE_OR_FORMULA = re.compile(r"```.*?```|`[^`]*`|\$\$(.+?)\$\$|\$([^$\n]+)\$", re.S)


def on_files(files, config):
    for path in sorted(Path(config.config_file_path).parent.glob("notebooks/*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(path), {"unique_key": path.stem})
        for name, content in {f"{path.stem}.md": text, **resources["outputs"]}.items():
            files.append(File.generated(config, f"tutorials/{name}", content=content))
    return files


def on_page_markdown(markdown, **_):
    def render(match):
        block, inline = match.groups()
        if block:
            return f'<div class="formula">{convert(block, display="block")}</div>'
        # Markdown would take a bare <math> at the start of a line for a new block.
        return f"<span>{convert(inline)}</span>" if inline else match[0]

    markdown = re.sub(r"\bdoi:(\S+)", r"[\g<0>](<https://doi.org/\1>)", markdown)
    markdown = re.sub(r"\barXiv:(\S+)", r"[\g<0>](https://arxiv.org/abs/\1)", markdown)
    return CODE_OR_FORMULA.sub(render, markdown)
