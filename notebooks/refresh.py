"""Run notebooks afresh and store their outputs: those named, or else all in this folder."""

import sys
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient


def refresh(path: Path) -> None:
    """Run a notebook in its own folder, and rewrite it unless a cell fails."""
    notebook = nbformat.read(path, as_version=4)
    # With no folders to search, the only kernel is the Python that runs this.
    kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(notebook, kernel, timeout=600, record_timing=False)
    client.coalesce_streams = True
    client.execute(cwd=str(path.parent), cleanup_kc=True)
    notebook.metadata = {
        "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
        "language_info": {"name": "python"},
    }
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for name in sys.argv[1:] or sorted(Path(__file__).parent.glob("*.ipynb")):
        refresh(Path(name))
        print(f"Refreshed {name}")
