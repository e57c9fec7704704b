"""Draw the pipeline of docs/nipype.md with Graphviz, with a label on every connection.

python tools/draw_pipeline.py
"""

import re
import subprocess
import tempfile
from contextlib import chdir
from pathlib import Path

DOCS = Path(__file__).resolve().parents[1] / "docs"


def main() -> None:
    """Build the guide's workflow without running it, and draw its graph."""
    blocks = re.findall(r"```python\n(.*?)```", (DOCS / "nipype.md").read_text(), re.S)
    (block,) = (each for each in blocks if "pipeline.run()" in each)
    preamble = "from nipype import Node, Workflow\nfrom dipy_sc.interfaces import SubsampleDWI\n"
    names = {"Path": Path, "work": "work"}
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        Path("bids").mkdir()
        exec(preamble + block.partition("pipeline.run()")[0], names)
    graph = names["pipeline"]._graph
    lines = ['node [shape=box, style="rounded,filled", fontname=Helvetica, fontsize=11]']
    lines.append("edge [fontname=Helvetica, fontsize=9]")
    for node in graph:
        kind = type(node.interface)
        label = f"{node.name}: {kind.__name__}"
        if node.iterables:
            label += f"\\niterables: {node.iterables[0]} = {', '.join(map(str, node.iterables[1]))}"
        colour = "lightblue" if kind.__module__.startswith("nipype_interfaces") else "gray95"
        lines.append(f'{node.name} [label="{label}", fillcolor={colour}]')
    for source, target, edge in graph.edges(data=True):
        label = "".join(f"  {output} \u2192 {field}  \\l" for output, field in edge["connect"])
        lines.append(f'{source.name} -> {target.name} [label="{label}"]')
    command = ["dot", "-Tpng", "-Gdpi=100", "-o", DOCS / "pictures/workflow.png"]
    subprocess.run(command, input="digraph {" + "\n".join(lines) + "}", text=True, check=True)


if __name__ == "__main__":
    main()
