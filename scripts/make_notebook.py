"""Write docs/tutorial.ipynb from docs/tutorial.md. Run it after each change of the page."""

import re
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

PAGE = Path(__file__).resolve().parents[1] / "docs" / "tutorial.md"
KERNEL = {"name": "python3", "display_name": "Python 3", "language": "python"}


def notebook(page: str) -> nbformat.NotebookNode:
    """Blocks marked yaml, sh or py become code. All else stays text."""
    first, *rest = re.split(r"^```(yaml|sh|py)\n(.*?)\n```$", page, flags=re.S | re.M)
    cells = [new_markdown_cell(first.strip())]
    for language, code, text in zip(rest[::3], rest[1::3], rest[2::3], strict=True):
        if language == "yaml":
            name = re.findall(r"`(\w+\.yaml)`", cells[-1].source)[-1]
            cells.append(new_code_cell(f"%%writefile {name}\n{code}"))
        elif code.startswith("tensorboard"):  # a server, which a test must not start
            cells.append(
                new_code_cell(f"%load_ext tensorboard\n%{code}", metadata={"tags": ["skip-execution"]})
            )
        else:  # %run takes the kernel's own Python, which `!python` need not be
            cells.append(new_code_cell(re.sub(r"^python -m", "%run -m", code)))
        cells.append(new_markdown_cell(text.strip()))
    for number, cell in enumerate(cells):
        cell.id = f"cell-{number}"
    return new_notebook(cells=cells, metadata={"kernelspec": KERNEL})


if __name__ == "__main__":
    nbformat.write(notebook(PAGE.read_text("utf-8")), PAGE.with_suffix(".ipynb"))
