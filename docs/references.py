"""A Sphinx extension that writes a page for each public name, command and node, from the code.

The pages go to `generated/KIND/`. The page `KIND.md` includes `generated/KIND.txt`, their index.
"""

import inspect
import os
import re
from pathlib import Path

os.environ["NIPYPE_NO_ET"] = "1"  # Nipype would ask a server for its latest version

from nipype.interfaces.base import isdefined

import dipy_sc
import nipype_interfaces
from dipy_sc.cli._parser import DESCRIPTIONS, EXAMPLES

FOLDER = Path(__file__).with_name("generated")
USUAL = ("in_file", "in_bvec", "in_bval", "n_dirs", "out_file", "out_bvec", "out_bval")
FILE = "a pathlike object or string representing an existing file"


def escaped(text):
    """Plain text as Markdown; what stands in backticks stays code."""
    pieces = re.split(r"(`+[^`]*`+)", " ".join(text.split()))
    pieces[::2] = [re.sub(r"([\\*_<\[|])", r"\\\1", piece) for piece in pieces[::2]]
    return "".join(pieces)


def table(header, rows):
    return "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])


def fenced(language, *lines):
    return "\n".join([f"```{language}", *lines, "```\n"])


def summary(thing):
    return inspect.getdoc(thing).splitlines()[0]


def documented(module, name):
    thing = getattr(module, name)
    lines = [f".. currentmodule:: {module.__name__}", ""]
    if inspect.isfunction(thing):
        lines += [f".. autofunction:: {name}"]
    else:
        lines += [
            f".. autoclass:: {name}",
            "   :members:",
            "   :exclude-members: __init__, __new__",
        ]
    return summary(thing), fenced("{eval-rst}", *lines)


def api():
    for module in (dipy_sc, dipy_sc.algorithms):
        for name in sorted(module.__all__, key=lambda name: (name[0].isupper(), name)):
            if callable(getattr(module, name)):
                title = f"{module.__name__}.{name}".removeprefix("dipy_sc.")
                yield title, *documented(module, name)


def commands():
    for name, sentence in DESCRIPTIONS.items():
        parser = ["   :module: dipy_sc.cli._parser", "   :func: build", f"   :path: {name}"]
        plain = ["   :nodefault:", "   :nodescription:", "   :noepilog:"]
        examples = fenced("sh", *(f"dipy-sc {name} {line}" for line in EXAMPLES[name]))
        options = fenced("{eval-rst}", ".. argparse::", *parser, *plain)
        yield name, sentence, f"{sentence}\n\n{examples}\n## Usage\n\n{options}"


def fields(spec):
    """The required come first, and then what most graphs set."""
    traits = spec.traits(transient=None)
    for name in sorted(
        traits, key=lambda name: (not traits[name].mandatory, name not in USUAL, name)
    ):
        trait, value = traits[name], getattr(spec, name)
        kind = trait.full_info(spec, name, None).replace(FILE, "a file")
        kind = kind.replace("a list of items which are", "a list, each")
        default = "required" if trait.mandatory else f"`{value!r}`" if isdefined(value) else ""
        yield [f"`{name}`", escaped(trait.desc), escaped(kind), default]


def nodes():
    for name in sorted(nipype_interfaces.__all__):
        node = getattr(nipype_interfaces, name)
        if inspect.isfunction(node):
            yield name, *documented(nipype_interfaces, name)
            continue
        inputs = table(["field", "meaning", "type", "default"], fields(node.input_spec()))
        outputs = table(
            ["field", "meaning", "type"], (row[:3] for row in fields(node.output_spec()))
        )
        text = f"{escaped(summary(node))}\n\n## Inputs\n\n{inputs}\n## Outputs\n\n{outputs}"
        yield name, summary(node), text


def write_pages(app):
    """Only what has changed is touched, so that Sphinx builds only that."""
    texts = {}
    for kind in (api, commands, nodes):
        rows, paths = [], []
        for title, line, body in kind():
            # Names that differ only in case would be one file on some systems.
            stem = f"{title}-class" if title[0].isupper() else title
            paths.append(f"{kind.__name__}/{stem}.md")
            texts[FOLDER / paths[-1]] = f"# {title}\n\n{body}"
            rows.append([f"[`{title}`]({FOLDER.name}/{paths[-1]})", escaped(line)])
        contents = fenced("{toctree}", ":hidden:", *(f"{FOLDER.name}/{path}" for path in paths))
        texts[FOLDER / f"{kind.__name__}.txt"] = f"{table(['name', 'purpose'], rows)}\n{contents}"
    for stale in set(FOLDER.rglob("*.md")) - texts.keys():
        stale.unlink()
    for path, text in texts.items():
        if not path.exists() or path.read_text("utf-8") != text:
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text, "utf-8")


def link_shared_options(app, what, name, thing, options, lines):
    link = ":ref:`the shared options <shared-options>`"
    lines[:] = [line.replace("``help(dipy_sc)``", link) for line in lines]


def setup(app):
    app.connect("builder-inited", write_pages)
    app.connect("autodoc-process-docstring", link_shared_options)
    return {"parallel_read_safe": True}
