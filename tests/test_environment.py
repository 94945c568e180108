"""The settings of other libraries and of the system. They are read once, so each case has its own process."""

import os
import subprocess
import sys

import pytest
import release

from epifit.environment import LOOP_OPTION

STUDY = release.FOLDER / "own_model" / "study.toml"


def run(code, *arguments, **variables):
    """Run Python without the variables that importing epifit has set here. None unsets a variable."""
    merged = os.environ | {"XLA_FLAGS": None} | variables
    environment = {name: str(value) for name, value in merged.items() if value is not None}
    done = subprocess.run(
        [sys.executable, "-c", code, *arguments], env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return done


RESULTS = """
import sys, epifit

fit = epifit.run(sys.argv[1], progress=False)
scenario = {"name": "less", "scale": {"transmission": "0.5 to 0.9"}}
for values in (
    fit.idata["posterior"]["R0"],
    fit.idata["prior"]["R0"][0, :20],
    fit.idata["log_prior"]["R0"],
    fit.forecast(horizon=2).table["mean"],
    fit.fade_out(until="2024-04-14").table["p_no_infected"],
    fit.scenarios(scenario, until="2024-04-14").averted["mean"],
    epifit.simulate("sir", {"R0": 2, "infectious_period": 4}, population=1e5, days=20)["I"],
):
    print(values.dtype, values.values.tolist())
"""
OTHER_JAX_SETTINGS = """
import epifit.dynamics, jax

for name, value in {
    "enable_x64": False,
    "default_matmul_precision": "BF16_BF16_F32",
    "numpy_dtype_promotion": "strict",
    "threefry_partitionable": False,
    "default_prng_impl": "rbg",
    "disable_jit": True,
    "transfer_guard": "disallow",
    "debug_nans": True,
    "debug_infs": True,
}.items():
    jax.config.update(f"jax_{name}", value)
"""
UNCHANGED = """
import pytensor

assert (pytensor.config.floatX, jax.config.jax_enable_x64) == ("float32", False)
"""


def test_float32_and_other_settings_change_no_number_and_spoil_no_cache(tmp_path):
    usual = run(RESULTS, STUDY).stdout
    assert [line.split()[0] for line in usual.splitlines()] == ["float64"] * 7
    other = run(
        OTHER_JAX_SETTINGS + RESULTS + UNCHANGED,
        STUDY,
        EPIFIT_CACHE=tmp_path,
        PYTENSOR_FLAGS="floatX=float32,warn_float64=raise",
        JAX_ENABLE_X64="0",
        XLA_FLAGS="--xla_cpu_enable_fast_math=true",
    )
    assert (other.stdout, other.stderr) == (usual, "")
    assert run(RESULTS, STUDY, EPIFIT_CACHE=tmp_path).stdout == usual


BUILDING = """
import sys, epifit

model = epifit.build("sir", sys.argv[1], population=1e5)
point = model.initial_point()
print({str(value.dtype) for value in point.values()}, float(model.compile_logp(mode="FAST_COMPILE")(point)))
"""


@pytest.fixture(scope="module")
def built():
    return run(BUILDING, STUDY.with_name("cases.csv")).stdout


def test_the_built_model_is_in_float64_and_says_so(built):
    done = run(BUILDING, STUDY.with_name("cases.csv"), PYTENSOR_FLAGS="floatX=float32")
    assert done.stdout == built and built.startswith("{'float64'} -")
    assert "<string>:4: RuntimeWarning: PyTensor's floatX was float32" in done.stderr


NO_ACCOUNT = """
import pwd

def unknown(number):
    raise KeyError(number)

pwd.getpwuid = unknown
"""


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their caches elsewhere")
@pytest.mark.parametrize("home", [os.devnull, None], ids=["cannot be written", "does not exist"])
def test_an_unusable_home_folder_stops_nothing_and_leaves_nothing(tmp_path, built, home):
    code = (
        NO_ACCOUNT
        + BUILDING
        + "import arviz, matplotlib.pyplot, epifit.inference.compile.cache as c; c.folder()"
    )
    unset = dict.fromkeys(
        ["EPIFIT_CACHE", "XDG_CACHE_HOME", "XDG_CONFIG_HOME", "PYTENSOR_FLAGS", "MPLCONFIGDIR"]
    )
    assert run(code, STUDY.with_name("cases.csv"), HOME=home, TMPDIR=tmp_path, **unset).stdout == built
    assert not os.listdir(tmp_path)


@pytest.mark.skipif(sys.platform != "linux", reason="other systems keep their caches elsewhere")
def test_folders_that_work_are_kept(tmp_path):
    code = "import os, epifit; print(os.getenv('XDG_CACHE_HOME'), os.getenv('PYTENSOR_FLAGS'))"
    assert run(code, HOME=tmp_path, XDG_CACHE_HOME=None, PYTENSOR_FLAGS=None).stdout == "None None\n"
    assert not os.listdir(tmp_path)
    flags = f"base_compiledir={tmp_path}"
    done = run(code, HOME=os.devnull, XDG_CACHE_HOME=tmp_path, PYTENSOR_FLAGS=flags)
    assert done.stdout == f"{tmp_path} {flags}\n"


COMPUTING = "import jax; jax.numpy.ones(3).sum()\n"
STARTING = "import sys, epifit; epifit.run(sys.argv[1], progress=lambda *_: sys.exit())\n"


@pytest.mark.parametrize(
    ("before", "warned"),
    [(COMPUTING, True), ("import epifit\n" + COMPUTING, False), ("import jax\n", False)],
    ids=["JAX used first", "epifit imported first", "JAX only imported"],
)
def test_a_fit_warns_only_if_jax_started_without_the_option_for_loops(before, warned):
    assert ("JAX was started before epifit" in run(before + STARTING, STUDY).stderr) == warned


@pytest.mark.parametrize("own", ["--xla_dump_to=here", "--xla_backend_extra_options=a=1"])
def test_the_users_own_xla_flags_are_kept(own):
    flags = run("import os, epifit; print(os.environ['XLA_FLAGS'])", XLA_FLAGS=own).stdout
    assert LOOP_OPTION in flags and own.partition("=")[2] in flags
    assert flags.count("--xla_backend_extra_options") == 1
