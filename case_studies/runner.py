"""Running a study's notebook from top to bottom in a fresh kernel."""

import os
import tempfile
from pathlib import Path

import nbformat
from jupyter_client.kernelspec import KernelSpecManager
from jupyter_client.manager import AsyncKernelManager
from nbclient import NotebookClient

_CELL_SECONDS = 3600


def notebooks() -> list[Path]:
    return sorted(Path(__file__).resolve().parent.glob("*.ipynb"))


def run(notebook: Path, folder: Path, *, small: bool = False) -> Path:
    """Run it in `folder`, where its report goes. The executed copy is kept there, even if a cell fails."""
    folder.mkdir(parents=True, exist_ok=True)
    content, copy = nbformat.read(notebook, as_version=4), folder / notebook.name
    if copy.resolve() == notebook.resolve():
        raise ValueError(f"the executed copy would overwrite {notebook}; choose another folder")
    # With no folders of kernels to look in, the kernel is this interpreter, whatever else the user has installed.
    kernel = AsyncKernelManager(kernel_name="python3", kernel_spec_manager=KernelSpecManager(kernel_dirs=[]))
    client = NotebookClient(content, kernel, timeout=_CELL_SECONDS, resources={"metadata": {"path": str(folder)}})
    environment = {name: value for name, value in os.environ.items() if name not in ("FILTERZOO_SMALL", "MPLBACKEND")}
    try:
        with tempfile.TemporaryDirectory() as private:
            if os.name == "posix":  # sockets in a private folder, where TCP would open ports to other local users
                kernel.transport, kernel.ip = "ipc", os.path.join(private, "kernel")
            client.execute(env=environment | ({"FILTERZOO_SMALL": "1"} if small else {}), cleanup_kc=True)
    finally:
        nbformat.write(content, copy)
    return copy
