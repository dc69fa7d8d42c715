"""The plugin with which srun starts the MPI library that mpi4py loads.

In a batch script, `python -m hpcda.cluster.mpi` prints it. SLURM_MPI_TYPE overrides it there.
"""

import os
import re
import shlex
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hpcda.cluster.site import Plugins, mpi_plugins
from hpcda.errors import HpcdaError, InputError

SETUP_SECONDS = 120
_ENVIRONMENT = (
    r"|#.*|\w+=\S*|(module|ml|export|unset) .*"
    r"|(conda|mamba|micromamba) activate.*|spack (load|env activate) .*"
)
# The files that may be sourced here: any other could do anything.
_INIT_FILES = (
    r".*/bin/activate|.*/share/spack/setup-env\.sh"
    r"|.*/etc/profile\.d/(modules|(z\d+[-_])?lmod|conda|mamba)\.sh"
    r"|(.*/([Mm]odules|lmod)(/[^/]+)?|\$\{?(MODULESHOME|LMOD_PKG)\}?)/init/(bash|sh|profile)"
)
MARK = "hpcda-probe:"
# Neither command starts MPI. Before version 5, Open MPI can be built with Slurm's PMI-2 as `s2`.
PROBE = f"""
set +eu
echo "{MARK}$SLURM_MPI_TYPE"
echo "{MARK}$I_MPI_PMI_LIBRARY"
ask=({shlex.quote(sys.executable)} -P -m mpi4py --mpi-lib-version)
{{ version=$("${{ask[@]}}" 2>&1); }} 2>/dev/null && echo "{MARK}loaded" || echo "{MARK}failed"
echo "{MARK}$version"
if [[ $version == "Open MPI v"[1-4].* ]]; then ompi_info | grep 'MCA pmix:'; fi
"""


@dataclass(frozen=True)
class Library:
    """An MPI library: its own description, and what the environment says on starting it."""

    version: str
    slurm_mpi_type: str = ""
    intel_pmi: str = ""

    @property
    def name(self) -> str:
        return " ".join(self.version.partition("\n")[0].partition(",")[0].split())

    @property
    def plugins(self) -> tuple[str, ...]:
        """The kinds of plugin that can start it, the best first. Empty if it is unknown."""
        if "Open MPI" in self.version:
            return ("pmix", "pmi2") if "MCA pmix: s2" in self.version else ("pmix",)
        if "CRAY MPICH" in self.version:
            return ("cray_shasta", "pmi2")
        if "Intel(R) MPI" in self.version:
            return ("pmix",) if "pmix" in Path(self.intel_pmi).name else ("pmi2",)
        if re.search(r"--with-pmi(lib)?=pmix", self.version):
            return ("pmix",)
        if re.search(r"--with-pmix(?!=no)", self.version):
            return ("pmix", "pmi2")
        return ("pmi2",) if re.search("MPICH|MVAPICH", self.version) else ()


@dataclass(frozen=True)
class Mpi:
    """srun's `plugin`, the `library`'s name, and any `doubt` about a plugin that the user chose."""

    plugin: str
    library: str | None
    doubt: str | None = None


def find_mpi(
    setup: Sequence[str] = (), chosen: str | None = None, plugins: Plugins | None = None
) -> Mpi:
    """How srun starts a job of several ranks. Raises InputError, with the fix, if it cannot.

    `setup` are shell lines, which are run here. A `chosen` plugin wins if this Slurm has it.
    """
    offered, default = plugins or mpi_plugins()
    if chosen is None:
        library = load_library(setup)
        return Mpi(choose_plugin(library, offered, default), library.name)
    if offered and chosen not in offered:
        raise InputError(
            f"This Slurm has no MPI plugin {chosen!r}, only {', '.join(offered)}. "
            "To have it found, set slurm.mpi to auto, or unset a script's SLURM_MPI_TYPE."
        )
    try:
        library = load_library(setup)
    except InputError as error:  # the compute nodes may have one
        return Mpi(chosen, None, str(error))
    if not library.plugins or _kind(chosen) in library.plugins:
        return Mpi(chosen, library.name)
    doubt = (
        f"The MPI plugin is set to {chosen}, but {library.name} needs {library.plugins[0]}. "
        "If MPI fails to start, set slurm.mpi to auto, or unset a script's SLURM_MPI_TYPE."
    )
    return Mpi(chosen, library.name, doubt)


def choose_plugin(library: Library, offered: Sequence[str] | None, default: str | None) -> str:
    """The site's own choice if it suits the library, or else the best one that is offered."""
    sites = [name for name in (library.slurm_mpi_type, default) if name and name != "none"]
    wishes = [name for name in sites if not library.plugins or _kind(name) in library.plugins]
    for kind in library.plugins:
        wishes += [
            kind,
            *sorted((name for name in offered or () if _kind(name) == kind), reverse=True),
        ]
    for plugin in wishes:
        if offered is None or plugin in offered:
            return plugin
    if not library.plugins:
        raise InputError(
            f"Cannot tell which of srun's plugins starts {library.name}. Set slurm.mpi, or a "
            "script's SLURM_MPI_TYPE, to the one of `srun --mpi=list` that the site's guide names."
        )
    raise InputError(
        f"{library.name} needs srun's {library.plugins[0]} plugin, but this Slurm has only "
        f"{', '.join(offered or ())}. Load another of the site's MPI modules, or install "
        "'hpcda[mpich]'. If the site's guide names a plugin for this library, set slurm.mpi to it."
    )


def load_library(setup: Sequence[str]) -> Library:
    """The library that mpi4py loads after `setup`, in a shell like that of a batch script."""
    try:
        result = subprocess.run(
            ["/bin/bash", "-c", "\n".join([*setup, PROBE])],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=SETUP_SECONDS,
        )
    except subprocess.TimeoutExpired as error:
        raise InputError(
            f"slurm.setup and loading MPI took over {SETUP_SECONDS} s. Shorten slurm.setup."
        ) from error
    said = "".join(f" The shell said: {line}" for line in result.stderr.strip().splitlines()[-1:])
    answers = [part.strip() for part in result.stdout.split(MARK)[1:]]
    if len(answers) != 4:
        raise InputError(f"slurm.setup ends the script before its command. Correct it.{said}")
    slurm_mpi_type, intel_pmi, outcome, version = answers
    if outcome != "loaded":
        raise InputError(
            "The job has several ranks, but mpi4py cannot load an MPI library "
            f"({version.rpartition(chr(10))[2]}). Load the site's MPI module, now or in "
            "slurm.setup, or install 'hpcda[mpich]'. If only the compute nodes have the library, "
            f"set slurm.mpi.{said}"
        )
    return Library(version, slurm_mpi_type, intel_pmi)


def sets_environment(line: str) -> bool:
    """Whether a line of `slurm.setup` only loads modules or sets variables.

    Others are not for a login node: `rm -r $SLURM_TMPDIR/*` would be a different command there.
    """
    parts = re.split(r"&&|;|\n", re.sub(r" [12&]?> ?/dev/null| 2>&1", "", line))
    if re.search(r"[|&<>`(]|\$\{?SLURM", "".join(parts)):
        return False
    return all(re.fullmatch(_ENVIRONMENT, part.strip()) or _initialises(part) for part in parts)


def _initialises(command: str) -> bool:
    try:
        verb, path, *_ = shlex.split(command)
    except ValueError:
        return False
    return verb in ("source", ".") and bool(re.fullmatch(_INIT_FILES, path))


def _kind(plugin: str) -> str:
    return plugin.partition("_v")[0]  # pmix_v4 is a pmix


def main(arguments: Sequence[str]) -> int:
    """With `--suitable`, SLURM_MPI_TYPE counts only if it suits the library, as for `submit`."""
    chosen = None if "--suitable" in arguments else os.environ.get("SLURM_MPI_TYPE") or None
    try:
        mpi = find_mpi(chosen=chosen)
    except HpcdaError as error:
        print(f"hpcda: {error}", file=sys.stderr)
        return error.exit_status
    if mpi.doubt:
        print(f"hpcda: {mpi.doubt}", file=sys.stderr)
    print(mpi.plugin)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
