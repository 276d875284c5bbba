"""A MkDocs hook. It makes the pages that have no file in docs/, so that those stay plain Markdown.

They are the README, CONTRIBUTING.md, and a reference from the docstrings and the traits.
"""

import os
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

os.environ["NIPYPE_NO_ET"] = "1"
_ROOT = Path(__file__).parents[1]
_OUTSIDE = re.compile(r"\[([^]]+)\]\((?!docs/)(?:\.\./)?(?:workflows|docker|CITATION)[^)]*\)")
_PRIVATE_TRAITS = {"package_version"}


def _traits(title: str, spec: Any) -> str:
    described = {name: trait for name, trait in spec.traits(transient=None).items() if trait.desc}
    rows = [
        f"| `{name}` | {trait.desc} | {f'`{getattr(spec, name)}`' if trait.usedefault else ''} |"
        for name, trait in sorted(described.items())
        if name not in _PRIVATE_TRAITS
    ]
    return "\n".join([f"| {title} | Meaning | Default |", "|---|---|---|", *rows])


def _reference() -> str:
    import nipype_dmopt
    from nipype_dmopt import workflows

    parts = ["# API reference"]
    for module in (nipype_dmopt, workflows):
        parts.append(f"## {module.__name__}")
        for name in (name for name in module.__all__ if name != "__version__"):
            public = getattr(module, name)
            parts.append(f"::: {public.__module__}.{name}")
            if hasattr(public, "input_spec"):
                parts += [
                    _traits("Input", public.input_spec()),
                    _traits("Output", public.output_spec()),
                ]
    return "\n\n".join(parts)


def on_files(files: Files, config: Any) -> Files:
    for page, name in (("index.md", "README.md"), ("contributing.md", "CONTRIBUTING.md")):
        text = (
            (_ROOT / name)
            .read_text()
            .replace("](docs/", "](")
            .replace("](CONTRIBUTING", "](contributing")
        )
        files.append(File.generated(config, page, content=text))
    files.append(File.generated(config, "reference.md", content=_reference()))
    return files


def on_page_markdown(markdown: str, **_: Any) -> str:
    """The site does not hold the repository's other files, so links to them become plain text."""
    return _OUTSIDE.sub(r"\1", markdown).replace("](../CONTRIBUTING", "](contributing")
