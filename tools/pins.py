"""Writes the versions that pip has installed here to environment.yml and constraints.txt."""

from importlib.metadata import distributions
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]


def pins() -> list[str]:
    by_pip = (d for d in distributions() if (d.read_text("INSTALLER") or "").strip() == "pip")
    versions = {d.name: d.version for d in by_pip if d.name != "mpet_app"}
    return [f"{name}=={versions[name]}" for name in sorted(versions, key=str.lower)]


def rewrite(name: str, after: str, indent: str) -> None:
    """Replace all that follows the line `after`."""
    path = ROOT / name
    head, _ = path.read_text(encoding="utf-8").split(after)
    lines = "".join(f"{indent}{pin}\n" for pin in pins())
    path.write_text(head + after + lines, encoding="utf-8")


if __name__ == "__main__":
    rewrite("environment.yml", "  - pip:\n", "      - ")
    rewrite("constraints.txt", "# The same as in environment.yml:\n", "")
