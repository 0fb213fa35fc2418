"""Write the catalogue's page from its model files: `python docs/catalogue.py`."""

import itertools
from pathlib import Path

from agepop import catalog

PAGE = Path(__file__).with_suffix(".md")
OPENING = """\
# The catalogue

<!-- Written by catalogue.py from the model files. Edit those, and run it. -->

{count} models come with agepop. Each runs as it is, and is tested against a published figure, a
closed form or an independent calculation. Most sources give equations and no rates, so the
parameters are chosen to show each model's point. A reference that starts with "after" names the
source of the idea, and not of the exact equations.

```sh
agepop list                    # all, by group
agepop list rabies vaccination # those that mention both words
agepop run fox-rabies --set K=9 --plot rabies.png
agepop new fox-rabies          # a copy to edit, as fox-rabies.toml
```

In Python, `agepop.load("fox-rabies")` gives the model.
"""


def page() -> str:
    lines = [OPENING.format(count=len(catalog.names()))]
    for group, entries in itertools.groupby(catalog.entries(), lambda entry: entry.group):
        lines += [f"## {catalog.GROUPS[group]}\n", "| name | model | source |", "|---|---|---|"]
        lines += [*map(_row, entries), ""]
    return "\n".join(lines)


def _row(entry: catalog.Entry) -> str:
    link = f"[`{entry.name}`](../agepop/catalog/{entry.group}/{entry.name}.toml)"
    return f"| {link} | **{entry.title}.** {entry.description} | {entry.reference} |"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
