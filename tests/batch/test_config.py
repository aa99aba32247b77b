import shutil
from pathlib import Path

import pytest

from fctn_cli.jobs.batch.config import read_config
from fctn_cli.jobs.batch.sweep import list_jobs

SAMPLES = Path(__file__).parents[2] / "sample_configs"
PLAIN = 'command = "complete"\ninput = "données/cube.npy"\noutput = "out"\nmax-memory = "1G"\n[grid]\nsr = [0.2, 0.4]\n'


def jobs_of(path):
    return list_jobs(read_config(path), {})


@pytest.fixture
def plain(tmp_path, cube):
    cube("données/cube.npy")
    path = tmp_path / "plain.toml"
    path.write_text(PLAIN, encoding="utf-8")
    return path


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_configs_saved_on_windows_give_the_same_jobs(plain, encoding):
    expected = jobs_of(plain)
    plain.write_bytes(PLAIN.replace("\n", "\r\n").replace("/", "\\\\").encode(encoding))
    assert jobs_of(plain) == expected


@pytest.mark.parametrize(
    "text",
    [
        'command="complete"\ninputs=["données/*.npy"]\noutput_dir="out"\n[options]\nmax_memory="1G"\nsr=[0.2,0.4]',
        '[batch]\ncommand="complete"\ninput="**/c*"\noutput="./out/"\n"--max-memory"="1G"\n[sweep]\nSR=[0.2,0.4,0.4]',
        'command="complete"\ninput="données/cube.npy"\nout="out"\nmax-memory="1G"\n[[grid]]\nsr=0.2\n[[grid]]\nsr=0.4',
    ],
)
def test_other_shapes_give_the_same_jobs(plain, text):
    expected = jobs_of(plain)
    plain.write_text(text, encoding="utf-8")
    assert jobs_of(plain) == expected


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (PLAIN.encode("cp1252"), "Save it as UTF-8"),
        (PLAIN.replace("/", "\\").encode(), "backslash"),
        (PLAIN.replace("/cube", "\\new").encode(), "backslash"),
        (PLAIN.replace('"out"', "“out”").encode(), "curly"),
        (PLAIN.replace('"out"', "out").encode(), "in quotes"),
        (PLAIN.replace('"out"', "'C:\\out'").encode(), "Windows drive"),
        (b"\x89HDF\r\n\x1a\n\0\0", "not a text file"),
        (b"", "No input"),
    ],
)
def test_an_unreadable_config_gets_its_cause(plain, refused, data, cause):
    plain.write_bytes(data)
    assert cause in refused("batch", plain)


@pytest.mark.parametrize(
    ("rest", "keys", "cause"),
    [
        ("[grid]\npenality = ['log']", {}, "Did you mean 'penalty'?"),
        ("[gird]\nsr = [0.1]", {}, "Did you mean 'grid'?"),
        ("", {"sampling-rate": 0.1}, "Did you mean 'sr'?"),
        ("[grid]\nsr = [0.5, 7]", {}, "--sr is 7"),
        ("[grid]\nsr = []", {}, "no value"),
        ("[grid]\nthreads = [1, 2]", {}, "cannot be swept"),
        ("[options]\neffort = 'best'", {}, "twice"),
        ("", {"sr": True}, "not a switch"),
        ("", {"nr": 0.1}, "not an option of complete"),
        ("", {"command": "compress", "effort": None, "tol": [0.1, 3]}, "--tol must be"),
        ("", {"command": "compleet"}, "one of complete"),
        ("", {"command": None}, "No command"),
        ("", {"input": "*.tif"}, "No input matches"),
        ("", {"input": "gone.npy"}, "does not exist"),
        ("", {"mask": "gone.npy"}, "does not exist"),
        ("", {"output": "out.h5"}, "Name a folder"),
        ("", {"format": "docx"}, "extension"),
    ],
)
def test_a_fault_stops_the_batch_before_any_job(tmp_path, cube, config, refused, rest, keys, cause):
    cube()
    assert cause in refused("batch", config(rest, **keys))
    assert not (tmp_path / "out").exists()


def test_paths_are_relative_to_the_config(tmp_path, cube, config, monkeypatch):
    data, mask = cube("a [1]/data/x.npy"), cube("a [1]/data/mask.npy")
    config(name="a [1]/jobs.toml", input="data/*.npy", mask="data/mask.npy")
    monkeypatch.chdir(tmp_path)
    (job,) = jobs_of(Path("a [1]/jobs.toml"))
    assert (job.settings.input, job.settings.mask, job.output.parent) == (data, mask, tmp_path / "a [1]/out")


def test_names_are_distinct_and_stay_when_the_batch_grows(cube, config):
    long = "x" * 240
    for name in ("a/x.npy", "a/m.npy", "b/m.npy", f"a/{long}.npy"):
        cube(name)
    before = {job.name for job in jobs_of(config(input="a/x*", sr=0.1, mask=["a/m.npy"]))}
    cube("b/x.npy"), cube("a/x.h5")
    jobs = jobs_of(config(input="*/x*", sr=[0.1, 0.2], seed=[0, 1], mask=["a/m.npy", "b/m.npy"]))
    assert len({job.name.lower() for job in jobs}) == 4 * 2 * 2 * 2
    assert before < {job.name for job in jobs}
    assert max(len(job.output.name) for job in jobs) < 230


@pytest.mark.parametrize(
    ("rest", "ranks"),
    [
        ("rank = [4, 4, 2]", [(4, 4, 2)]),
        ("[grid]\nrank = [4, 4, 2]", [(4, 4, 2)]),
        ("[grid]\nrank = [[4, 4, 2], '8,8,2']", [(4, 4, 2), (8, 8, 2)]),
    ],
)
def test_a_list_of_ranks_is_one_value(cube, config, rest, ranks):
    cube()
    assert [job.settings.rank for job in jobs_of(config(rest, command="compress", effort=None))] == ranks


@pytest.mark.parametrize("name", ["completion", "robust", "quantized", "penalties", "compression"])
def test_a_sample_config_runs_as_it_is(tmp_path, cube, fctn, reports, name):
    cube("demo/indian_pines.h5", (12, 12, 6))
    (tmp_path / "sample_configs").mkdir()
    path = Path(shutil.copy(SAMPLES / f"{name}.toml", tmp_path / "sample_configs"))
    ran = fctn("batch", path, "--threads", 1)
    assert ran.code == 0, ran.err
    scores = [report["mpsnr"] for report in reports(f"sample_configs/results/{name}").values()]
    assert len(scores) == len(jobs_of(path))
    assert min(scores) > 5
