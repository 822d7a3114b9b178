"""`hpcoed init`."""

import argparse
import re
import shlex
import shutil
from pathlib import Path

from hpcoed.errors import InputError, suggest

_PACKAGE = Path(__file__).parents[1]
# A wheel carries the studies inside the package; a checkout has them beside it.
_SHIPPED = _PACKAGE / "shipped" if (_PACKAGE / "shipped").is_dir() else _PACKAGE.parent


def main(arguments: argparse.Namespace) -> None:
    name, folder = arguments.name.removesuffix(".toml"), arguments.folder
    studies = {path.stem: path for path in sorted((_SHIPPED / "inputs").glob("*.toml"))}
    if name not in studies:
        raise InputError(f"No shipped study is named '{name}'. {suggest(name, studies)}")
    words = set(re.findall(r'"([\w.-]+)[":]', studies[name].read_text(encoding="utf-8")))
    inputs = studies[name].parent
    named = [
        path for path in sorted(inputs.rglob("*.*")) if path.relative_to(inputs).parts[0] in words
    ]
    copies = {folder / path.relative_to(inputs): path for path in [studies[name], *named]}
    copies[folder / "slurm.sh"] = _SHIPPED / "jobscripts/slurm.sh"
    try:
        for target, source in copies.items():
            if target.exists() and target.read_bytes() != source.read_bytes():
                if target.name != "slurm.sh":
                    raise InputError(f"{target}: it exists and differs. Move it, or name a folder.")
                copies = {t: s for t, s in copies.items() if t != target}  # the user's own stays
        for target, source in copies.items():
            target.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(source, target)
            if target.suffix == ".sh":
                target.chmod(0o755)
    except OSError as error:
        raise InputError(f"{folder}: cannot be written ({error.strerror}). Name another.") from None
    study, script = (shlex.quote(str(folder / file)) for file in (f"{name}.toml", "slurm.sh"))
    print(f"Wrote {', '.join(map(str, copies))}.")
    print(f"Run it with:  hpcoed run {study}\nor on SLURM:  sbatch --ntasks=4 {script} {study}")
