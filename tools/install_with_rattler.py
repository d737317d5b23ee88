"""`install_with_rattler.py PREFIX SPEC...` installs from conda-forge with no conda tool.

It runs on the system's Python, which may be as old as 3.8.
"""

import asyncio
import os
import sys

import rattler


async def install(prefix: str, specs: "list[str]") -> None:
    machine = rattler.VirtualPackage.detect()
    # Given as text, they would be read strictly, and conda's name=version=build refused.
    wanted = [rattler.MatchSpec(spec) for spec in specs]
    packages = await rattler.solve(["conda-forge"], wanted, virtual_packages=machine)
    await rattler.install(
        packages, prefix, execute_link_scripts=True, show_progress=sys.stderr.isatty()
    )


if __name__ == "__main__":
    try:
        asyncio.run(install(sys.argv[1], sys.argv[2:]))
    except Exception as error:  # py-rattler's errors have no base class of their own
        print(
            f"py-rattler could not install from conda-forge: {error}", file=sys.stderr, flush=True
        )
        os._exit(1)
    # In a normal exit, py-rattler's threads may call into a Python that has gone, and crash it.
    os._exit(0)
