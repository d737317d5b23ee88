"""Runs drawing in a process of its own, because VTK crashes where it finds no GL library."""

import gc
import importlib
import os
import pickle
import signal
import subprocess
import sys
from typing import Any

from mpet_app.errors import MpetError

_NO_GL = (
    "Cannot render: VTK found no working GL library. Install one with\n"
    "    sudo apt-get install libegl1 libegl-mesa0 libgl1-mesa-dri libopengl0    (Debian, Ubuntu)\n"
    "    sudo dnf install mesa-libEGL mesa-dri-drivers libglvnd-opengl           (Fedora, RHEL)\n"
    "or copy the run's folder to a machine that has one."
)
_CRASHES = (-signal.SIGSEGV, -signal.SIGABRT)


class RenderError(MpetError):
    """The process that draws has died."""


def call(module: str, function: str, *arguments: Any) -> Any:
    """Call a function of a module of this package in a new process; pass on its `MpetError`."""
    # Named rather than passed, so that the caller need not import VTK.
    request = pickle.dumps((module, function, arguments))
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    done = _start(request, environment)
    if not done.stdout and module == "drawing" and "DISPLAY" in environment:
        # VTK prefers a screen to EGL, even one that cannot do GL, as is usual over ssh.
        del environment["DISPLAY"]
        done = _start(request, environment)
    if done.stdout:
        answer = pickle.loads(done.stdout)
        if isinstance(answer, MpetError):
            raise answer
        return answer
    if done.returncode in _CRASHES:
        raise RenderError(_NO_GL)
    last_words = "\n".join(done.stderr.decode(errors="replace").splitlines()[-15:])
    raise RenderError(f"Drawing failed with status {done.returncode}.\n{last_words}".strip())


def _start(request: bytes, environment: dict[str, str]) -> subprocess.CompletedProcess[bytes]:
    command = [sys.executable, "-P", "-c", f"from {__name__} import serve; serve()"]
    return subprocess.run(command, input=request, env=environment, capture_output=True)


def serve() -> None:
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The imports make many objects and no garbage, and nothing needs collecting at the end.
    gc.set_threshold(100_000)
    # Whatever a library prints must stay out of the answer.
    with os.fdopen(os.dup(1), "wb") as answers:
        os.dup2(2, 1)
        module, function, arguments = pickle.load(sys.stdin.buffer)
        try:
            work = getattr(importlib.import_module(f"{__package__}.{module}"), function)
            answer = work(*arguments)
        except MpetError as error:
            answer = error
        pickle.dump(answer, answers)
    gc.freeze()
