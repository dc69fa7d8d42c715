"""Which of srun's plugins a job gets. The descriptions are those that the real libraries give."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hpcda
from fixtures.launch import mpiexec, open_mpi
from hpcda.cluster import mpi, resources, scripts, site
from hpcda.cluster.mpi import Library, choose_plugin, sets_environment
from hpcda.config.slurm import SlurmTable
from hpcda.errors import InputError

MPICH = "MPICH Version:      4.2.0\nMPICH configure:    --with-device=ch4:ofi"
OPEN_MPI = "Open MPI v4.1.4, package: Debian OpenMPI, ident: 4.1.4"
WITH_PMI2 = f"{OPEN_MPI}\n  MCA pmix: s2 (MCA v2.1.0, API v2.0.0, Component v4.1.4)"
CRAY = "MPI VERSION    : CRAY MPICH version 8.1.28.2 (ANL base 3.4a2)"
INTEL = "Intel(R) MPI Library 2021.10 for Linux* OS"
NO_PMIX = ("cray_shasta", "none", "pmi2")
ALL = (*NO_PMIX, "pmix", "pmix_v3", "pmix_v4")


@pytest.mark.parametrize(
    ("library", "offered", "default", "expected"),
    [
        (Library(MPICH), ALL, "pmix", "pmi2"),
        (Library(MPICH, slurm_mpi_type="pmix"), ALL, "cray_shasta", "pmi2"),
        (Library(f"{MPICH} --with-pmix=/usr --with-pmi=pmix"), ALL, "pmi2", "pmix"),
        (Library(OPEN_MPI), ALL, "pmi2", "pmix"),
        (Library(OPEN_MPI), ALL, "pmix_v3", "pmix_v3"),
        (Library(OPEN_MPI, slurm_mpi_type="pmix_v4"), ALL, "pmix_v3", "pmix_v4"),
        (Library(OPEN_MPI), (*NO_PMIX, "pmix_v3"), None, "pmix_v3"),
        (Library(WITH_PMI2), NO_PMIX, "none", "pmi2"),
        (Library(CRAY), ALL, "cray_shasta", "cray_shasta"),
        (Library(CRAY), ALL, "none", "cray_shasta"),
        (Library(INTEL), ALL, "pmix", "pmi2"),
        (Library(INTEL, intel_pmi="/usr/lib64/libpmix.so"), ALL, None, "pmix"),
        (Library("FUJITSU MPI Library 4.0.0"), ALL, "pmix", "pmix"),
    ],
)
def test_the_plugin_suits_the_library_and_the_site(library, offered, default, expected):
    assert choose_plugin(library, offered, default) == expected


@pytest.mark.parametrize(
    ("version", "message"), [(OPEN_MPI, "v4.1.4 needs srun's pmix"), ("Other", "Set slurm.mpi")]
)
def test_a_library_that_no_plugin_starts_is_refused(version, message):
    with pytest.raises(InputError, match=message):
        choose_plugin(Library(version), NO_PMIX, "none")


@pytest.fixture
def old_slurm(tmp_path, monkeypatch):
    """The commands of a Slurm before 22.05 that has no PMIx. `srun` shows any other arguments."""
    mpiexec()
    listing = "printf 'srun: %s\\n' 'MPI types are...' cray_shasta none pmi2 >&2"
    commands = {
        "srun": f'if [ "$1" = --mpi=list ]; then {listing}; else echo "$@"; fi',
        "scontrol": "echo 'MpiDefault              = none'",
    }
    for name, text in commands.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{text}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}:/usr/bin:/bin")
    monkeypatch.delenv("SLURM_MPI_TYPE", raising=False)


def command(**keys):
    return scripts.srun_command(SlurmTable(**{"nodes": 2} | keys), "run")


@pytest.mark.slow
def test_the_library_is_the_one_that_the_setup_brings(old_slurm, capsys):
    setup = [f"export MPI4PY_LIBMPI={open_mpi()}"]
    assert site.mpi_plugins() == (NO_PMIX, "none")
    assert command().startswith("srun --mpi=pmi2 ")
    with pytest.raises(InputError, match=r"Open MPI.*pmix"):
        command(setup=setup)
    assert command(setup=setup, mpi="pmi2").startswith("srun --mpi=pmi2 ")
    assert "needs pmix" in capsys.readouterr().err


def test_only_several_ranks_need_a_library_and_a_plugin_must_exist(old_slurm):
    setup = ["export MPI4PY_LIBMPI=absent.so"]
    assert command(setup=setup, nodes=1).startswith("srun --mpi=none ")
    with pytest.raises(InputError, match=r"cannot load an MPI library \(absent\.so"):
        command(setup=setup, nodes=1, options=["--ntasks=2"])
    with pytest.raises(InputError, match="no MPI plugin 'pmix'"):
        command(mpi="pmix")


def test_a_setup_that_does_more_is_left_to_the_job(old_slurm, tmp_path):
    mark = tmp_path / "mark"
    script = command(setup=[f"touch {shlex.quote(str(mark))}"])
    assert not mark.exists()
    assert script.startswith("plugin=")
    result = subprocess.run(["bash", "-c", script], capture_output=True, text=True, check=True)
    assert result.stdout.startswith("--mpi=pmi2 ")


@pytest.mark.parametrize(
    ("line", "expected"),
    [
        ("module purge 2>/dev/null && module load gcc/12 openmpi", True),
        ("source ~/env/bin/activate; A=1", True),
        ('export LD_LIBRARY_PATH="$CRAY_LD_LIBRARY_PATH:$LD_LIBRARY_PATH"', True),
        ("module load a; rm -r $SLURM_TMPDIR/old", False),
        ("export A=$(mktemp -d)", False),
        ("A=1 cp a b", False),
        (". /usr/share/lmod/lmod/init/bash && source '/my env/bin/activate'", True),
        ("source $MODULESHOME/init/bash; source /etc/profile.d/modules.sh", True),
        ("source stage-data.sh", False),
        (". stage-data.sh env/bin/activate", False),
        ("source $SLURM_SUBMIT_DIR/env/bin/activate", False),
        ("export TMPDIR=${SLURM_TMPDIR}", False),
        ("module load a || exit", False),
    ],
)
def test_only_lines_that_set_the_environment_run_on_the_login_node(line, expected):
    assert sets_environment(line) == expected


def program(path, text):
    path.parent.mkdir(exist_ok=True)
    path.write_text(text)
    path.chmod(0o755)


@pytest.mark.parametrize("broken", ["srun", "scontrol"])
def test_a_failed_query_is_only_a_warning(old_slurm, tmp_path, capsys, broken):
    site.warn.cache_clear()
    for name in (broken, "sinfo"):
        program(tmp_path / name, "#!/bin/sh\necho denied >&2; exit 1")
    assert command().startswith("plugin=")
    assert mpi.main([]) == 0
    assert resources.memory_request(SlurmTable(), [], 2**30, "") == "1024M"
    out, err = capsys.readouterr()
    assert out == "pmi2\n" and f"{broken} failed: denied" in err and "sinfo failed" in err


@pytest.mark.parametrize(("options", "variable"), [(["--clusters=far"], ""), ([], "far")])
def test_nothing_is_asked_for_another_cluster(old_slurm, monkeypatch, options, variable):
    monkeypatch.setenv("SLURM_CLUSTERS", variable)
    monkeypatch.setattr(site, "call", lambda *words, **_: pytest.fail(f"It ran {words}."))
    assert command(options=options).startswith("plugin=")
    assert resources.memory_request(SlurmTable(), options, 2**30, "") == "1024M"


def test_the_doctor_needs_only_sbatch_and_asks_by_gpus(tmp_path, monkeypatch):
    program(tmp_path / "sbatch", '#!/bin/sh\n/bin/grep -e --mem "$1" >&2; exit 1')
    monkeypatch.setenv("PATH", str(tmp_path))
    table = {"slurm.gpus_per_node": 4, "slurm.tasks_per_node": 1}
    with pytest.raises(hpcda.InputError, match=f"--mem={4 * 12 * 1024}M"):
        hpcda.doctor(None, tmp_path / "out", table, submit=True)


@pytest.mark.parametrize(
    ("first_line", "tasks", "plugin"),
    [(sys.executable, "4(x2)", "pmi2"), ("/bin/sh", "2", "beside"), ("/bin/sh", "1", "none")],
)
def test_the_script_finds_hpcdas_python(
    old_slurm, tmp_path, monkeypatch, first_line, tasks, plugin
):
    program(tmp_path / "tool" / "hpcda", f"#!{first_line}\n")
    program(tmp_path / "tool" / "python", "#!/bin/sh\necho beside")
    (tmp_path / "hpcda").symlink_to(tmp_path / "tool" / "hpcda")
    monkeypatch.setenv("SLURM_TASKS_PER_NODE", tasks)
    script = Path(__file__).parents[2] / "slurm" / "campaign.sbatch"
    assert subprocess.check_output(["bash", script], text=True).startswith(f"--mpi={plugin} ")
